"""Ill-posed systems: reduced rank extrapolation of the truncated SVD solutions (RRE-TSVD).

The TSVD solutions s_k = Σ_{j≤k} δ_j v_j, with δ_j = u_jᴴb / σ_j, take orthogonal steps. RRE then
has a closed form: t_k = Σ_j γ_j s_j, with γ_j proportional to 1/|δ_{j+1}|². Over the t-product, the
same holds in each frequency.
"""

from dataclasses import dataclass, field
from typing import Any, Generic

import torch
from torch import Tensor

from .. import Outcome
from .._toolkit import (
    Array,
    Values,
    check_choice,
    check_count,
    check_number,
    either_tolerance,
    report,
)
from ..operators._matrices import as_dense
from ..operators._system import require_finite, working_dtype

_LEAST_FALL = 0.01  # of the generalised residual, for RRE to go on
_SIGNIFICANT = 3.0  # standard deviations by which a coefficient must stand out of the noise
_NOISE_SAMPLES = 8  # the fewest that say anything about the noise
_DAMPED = 0.05  # σ/σ₁ below which a coefficient may be taken for noise


@dataclass(frozen=True, eq=False)
class Regularized(Outcome, Generic[Array]):
    """The result of `solve_ill_posed`. Its fields are NumPy arrays unless `b` was a tensor.

    Attributes
    ----------
    x
        The regularised solution.
    index
        For each right-hand side, the number of singular vectors in `x`. Over the t-product it is
        the most in any frequency.
    residual
        ‖A x − b‖ / ‖b‖ of each right-hand side, which regularisation keeps near the noise level.
    filter_factors
        The f_j of x = Σ f_j (u_jᴴ b / σ_j) v_j, from the largest σ down, of shape (min(m, n),),
        or (min(m, n), s) for s right-hand sides. They fall from at most 1 to 0. Over the
        t-product a last axis holds the p frequencies, in the order of `fft`.
    converged
        Whether `x` is finite. The method is direct, and nothing in the data bounds its error.
    evals : int
        The largest `index`: the terms of the sequence that were used.
    message : str
        The outcome in words.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorextrap.equations import solve_ill_posed
    >>> result = solve_ill_posed(np.eye(3), [2.0, 1.0, 1.0], method="plain", index=2)
    >>> result.filter_factors.tolist()
    [1.0, 1.0, 0.0]
    """

    x: Array
    index: Array
    residual: Array
    filter_factors: Array | None = field(default=None, repr=False)
    converged: Any = True

    @property
    def evals(self) -> int:
        return int(self.index.max())

    @property
    def message(self) -> str:
        if not self.converged.all():
            return "the solution overflows its precision; rescale A or b, or lower index"
        return f"regularised with {self.evals} singular vectors"


@torch.no_grad()
def solve_ill_posed(
    A: Values,
    b: Array,
    *,
    method: str = "rre",
    index: int | None = None,
    noise: float | None = None,
    tol: float = _LEAST_FALL,
    rtol: float | None = None,
) -> Regularized[Array]:
    """Regularise A x = b, where `b` holds white noise, by extrapolating its truncated SVDs.

    Truncation blows up past its best index. The extrapolated solutions (RRE-TSVD) level off there,
    so the stop need not be exact.

    Parameters
    ----------
    A : array
        A matrix (m, n), or a tensor (m, n, p) that acts by the t-product. It gets a dense SVD.
    b : array
        (m,) or (m, s) for a matrix; (m, p) or (m, s, p) for a tensor.
    method : {"rre", "plain"}
        "plain" is the truncated SVD itself.
    index : int, optional
        The number of singular vectors to use. By default "plain" stops at the last one that stands
        out of the noise, and "rre" goes on from there until its generalised residual levels off.
    noise : float, optional
        The standard deviation of an entry of `b`. By default it is estimated from `b`.
    tol, rtol : float
        Two names for the fraction by which the generalised residual must fall for RRE to go on.

    Returns
    -------
    Regularized
        The solution `x`, with its `index`, `residual` and `filter_factors`.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.linalg
    >>> from tensorextrap.equations import solve_ill_posed
    >>> A = scipy.linalg.hilbert(30)
    >>> b = A.sum(1) + 1e-6 * np.random.default_rng(0).standard_normal(30)
    >>> bool(abs(solve_ill_posed(A, b).x - 1).max() < 0.1)
    True
    """
    numpy = not isinstance(b, Tensor)
    tol = _tolerance(tol, rtol)
    A, sides = as_dense(A, "A"), as_dense(b, "b")
    _check(A, sides, method, index, noise)
    dtype = working_dtype(A, sides)
    A, sides = A.to(dtype), sides.to(A.device, dtype)
    single = sides.ndim < A.ndim
    columns = sides.unsqueeze(1) if single else sides
    units = columns.abs().transpose(0, 1).flatten(1).amax(1)
    units = units.where(units > 0, 1)

    # From here on the axes are (frequency, singular vector or row, column).
    slices, data = _to_frequencies(A, "backward"), _to_frequencies(columns, "ortho") / units
    U, sigma, Vh = torch.linalg.svd(slices, full_matrices=False)
    largest = sigma.max().clamp_min(torch.finfo(dtype).tiny)
    sigma = sigma[..., None] / largest
    coefficients = U.mH @ data
    resolved = sigma > 4 * torch.finfo(dtype).eps
    steps = torch.where(resolved, coefficients / sigma, 0)

    sizes = steps.abs()
    if index is None:
        level = _noise_level(data, U, coefficients, sigma) if noise is None else noise / units
        signal = _signal_length(coefficients.abs().where(resolved, 0), level)
        sizes = _without_dips(sizes, signal)
        stop = _level_off(sizes, signal, tol) if method == "rre" else signal
    else:
        stop = torch.full_like(sizes[:, :1], index, dtype=torch.long)
    factors = _rre_factors(sizes, stop) if method == "rre" else _places(sizes) < stop

    kept = factors * steps
    x = _from_frequencies(Vh.mH @ kept * (units / largest), A, "ortho")
    misfit = _from_frequencies(U @ (sigma * kept) - data, A, "ortho")
    residual = _column_norms(misfit) / _column_norms(_from_frequencies(data, A, "ortho"))
    fields: dict[str, Any] = {
        "x": x,
        "index": (kept != 0).cumsum(1).amax((0, 1)),
        "residual": residual.nan_to_num(0),
        "filter_factors": _all_frequencies(factors.to(sigma.dtype) * resolved, A),
        "converged": x.isfinite().transpose(0, 1).flatten(1).all(1),
    }
    if single:
        fields = {name: v.squeeze(min(v.ndim - 1, 1)) for name, v in fields.items()}
    result = Regularized(**{k: v.numpy(force=True)[()] if numpy else v for k, v in fields.items()})
    report(result, "warn")
    return result


def _check(A: Tensor, b: Tensor, method: str, index: int | None, noise: float | None) -> None:
    check_choice("method", method, ("rre", "plain"))
    if A.ndim not in (2, 3) or A.numel() == 0:
        raise ValueError(f"A must have shape (m, n) or (m, n, p), not {tuple(A.shape)}")
    rows, tubes = A.shape[:1], A.shape[2:]
    if b.numel() == 0 or b.shape not in (rows + tubes, rows + b.shape[1:2] + tubes):
        raise ValueError(
            f"b has shape {tuple(b.shape)}, but A of shape {tuple(A.shape)} needs "
            f"{tuple(rows + tubes)}, or that with an axis of right-hand sides in second place"
        )
    require_finite(A, "A")
    require_finite(b, "b")
    if index is not None:
        check_count("index", index, 1)
        if index > min(A.shape[:2]):
            raise ValueError(f"index must be from 1 to {min(A.shape[:2])}, not {index}")
    if noise is not None:
        check_number("noise", noise)


def _tolerance(tol: float, rtol: float | None) -> float:
    given = either_tolerance(None if tol == _LEAST_FALL else tol, rtol)
    if given is not None and not 0 < given < 1:
        raise ValueError(f"tol must lie between 0 and 1, not {given}")
    return given or _LEAST_FALL


def _to_frequencies(tensor: Tensor, norm: str) -> Tensor:
    if tensor.ndim == 2:
        return tensor[None]
    transform = torch.fft.fft if tensor.is_complex() else torch.fft.rfft
    return transform(tensor, norm=norm).movedim(-1, 0)


def _from_frequencies(slices: Tensor, A: Tensor, norm: str) -> Tensor:
    if A.ndim == 2:
        return slices[0]
    transform = torch.fft.ifft if A.is_complex() else torch.fft.irfft
    return transform(slices.movedim(0, -1), A.shape[2], norm=norm)


def _all_frequencies(factors: Tensor, A: Tensor) -> Tensor:
    """Put the frequencies last. Those that a real transform leaves out mirror the others."""
    if A.ndim == 2:
        return factors[0]
    mirrored = factors[1 : 1 + A.shape[2] - len(factors)].flip(0)
    return torch.cat([factors, mirrored]).movedim(0, -1)


def _column_norms(tensor: Tensor) -> Tensor:
    return torch.linalg.vector_norm(tensor.transpose(0, 1).flatten(1), dim=1)


def _places(sizes: Tensor) -> Tensor:
    return torch.arange(sizes.shape[1], device=sizes.device)[:, None]


def _noise_level(data: Tensor, U: Tensor, coefficients: Tensor, sigma: Tensor) -> Tensor:
    """The root mean square of what A cannot have put there: outside its range, or damped most."""
    damped = sigma <= sigma.median().clamp_max(_DAMPED)
    count = int(damped.sum()) + len(U) * (U.shape[1] - U.shape[2])
    if count < _NOISE_SAMPLES:
        raise ValueError(
            "A has too few small singular values to tell the noise in b from its signal; "
            "give noise or index, or use solve_linear if A is well conditioned"
        )
    outside = data - U @ coefficients
    energy = outside.abs().square().sum((0, 1)) + (damped * coefficients.abs().square()).sum((0, 1))
    return (energy / count).sqrt()


def _signal_length(magnitudes: Tensor, level: Tensor) -> Tensor:
    """The number of leading coefficients whose energy most exceeds what noise would explain."""
    excess = magnitudes.square() - (_SIGNIFICANT * level).square()
    # Summed from the far end, so that the large leading terms do not round the small ones away.
    left_out = torch.nn.functional.pad(_from_the_end(excess), (0, 0, 0, 1))
    return left_out.argmin(1, keepdim=True)


def _without_dips(sizes: Tensor, signal: Tensor) -> Tensor:
    """Raise each step within the signal to the largest later one.

    A step that is small by chance or by symmetry would pass for convergence, and RRE would drop
    everything after it.
    """
    inside = _places(sizes) < signal
    return sizes.where(inside, 0).flip(1).cummax(1).values.flip(1).where(inside, sizes)


def _weights(sizes: Tensor) -> Tensor:
    """1/|δ|², within range. The sequence ends with a step of zero, which takes all the weight."""
    floor = torch.finfo(sizes.dtype).tiny ** 0.4
    return torch.nn.functional.pad(sizes, (0, 0, 0, 1)).clamp_min(floor) ** -2


def _level_off(sizes: Tensor, signal: Tensor, tol: float) -> Tensor:
    """The first k from `signal` on at which the residual (Σ_{j≤k+1} 1/|δ_j|²)^(−1/2) stagnates."""
    residuals = _weights(sizes).cumsum(1).rsqrt()
    falling = (residuals[:, 1:] < (1 - tol) * residuals[:, :-1]) | (_places(sizes) < signal)
    return falling.cumprod(1).sum(1, keepdim=True).where(signal > 0, 0)


def _rre_factors(sizes: Tensor, stop: Tensor) -> Tensor:
    """The filter factors of t_k: each step is scaled by the weight of the terms that hold it."""
    weights = _weights(sizes)
    tails = _from_the_end(weights.where(_places(weights) <= stop, 0))
    return tails[:, 1:] / tails[:, :1]


def _from_the_end(terms: Tensor) -> Tensor:
    return terms.flip(1).cumsum(1).flip(1)
