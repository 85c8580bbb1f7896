"""Accelerated CP-ALS on tensorly's types."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_count, check_number
from .._kernels.portable import full_precision
from .._leaves import as_tensor
from .._loop import caller_level
from .._methods import Method
from .._outcome import ConvergenceWarning
from .._solve import fixed_point
from ._als import Sweep, model_of

# Extrapolation advances in bursts, so one sweep that gains little does not mean the end.
_PATIENCE = 10


@torch.no_grad()
def parafac(
    tensor: Any,
    rank: Any,
    *,
    n_iter_max: int = 1000,
    init: Any = "svd",
    tol: float | None = 1e-8,
    mask: Any = None,
    l2_reg: float = 0.0,
    normalize_factors: bool = False,
    random_state: Any = 0,
    return_errors: bool = False,
    method: str | Method = "auto",
) -> Any:
    """The CP decomposition as a `tensorly.CPTensor`, with the options of tensorly's `parafac`.

    The factors are of the kind of `tensor`. Entries where `mask` is zero are ignored, NaN or
    not. The run ends when ten sweeps together lower the relative error by less than `tol`, and
    warns if `n_iter_max` sweeps come first. `return_errors` adds the error after each sweep.
    """
    import tensorly as tl

    check_count("n_iter_max", n_iter_max, 1)
    check_number("tol", tol or 0.0)
    check_number("l2_reg", l2_reg)
    data, observed = _read(tensor, mask)
    start = _start(data, observed, rank, init, random_state)
    # In units of the largest entry no square overflows, whatever the data's own units.
    unit = float(data.abs().max()) or 1.0
    root = unit ** (1 / data.ndim)
    model = model_of([start[0] / unit, *start[1:]])
    sweep = Sweep(data / unit, observed, len(model), l2_reg * (root / unit) ** 2)
    run = _Run(sweep, model, tol or 0.0)
    with full_precision(data.device):
        solution = fixed_point(
            run.step,
            model,
            method,
            rtol=torch.finfo(data.dtype).eps,
            max_evals=n_iter_max + 1,  # a sweep's outcome is measured by the next call
            objective=sweep.objective,
            callback=run.has_stalled,
            on_failure="ignore",
        )
    if tol and not (solution.converged or run.has_stalled()):
        message = (
            f"parafac had not settled after {solution.evals - 1} sweeps, at a relative error of "
            f"{run.errors[-1]:.3g}; raise n_iter_max, tol or l2_reg, or lower the rank"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=caller_level())
    factors = [(factor.T * root).contiguous() for factor in run.best.split(sweep.shape, 1)]
    weights = data.new_ones(len(model))
    if normalize_factors:
        lengths = torch.stack([factor.norm(dim=0) for factor in factors])
        weights = weights * lengths.prod(0)
        factors = [f / n.where(n > 0, 1) for f, n in zip(factors, lengths, strict=True)]
    result = tl.cp_tensor.CPTensor((_like(tensor, weights), [_like(tensor, f) for f in factors]))
    return (result, run.errors[1:]) if return_errors else result


class _Run:
    """Keeps the best fit, which need not be the point that moves least."""

    def __init__(self, sweep: Sweep, start: Tensor, tol: float) -> None:
        self.sweep, self.tol, self.scale = sweep, tol, sweep.norm or 1.0
        self.best = start
        self.levels: list[float] = []
        self.errors: list[float] = []

    def step(self, model: Tensor) -> Tensor:
        level = self.sweep.objective(model) / self.scale
        if not self.levels or level < self.levels[-1]:
            self.best = model
            self.levels.append(level)
            self.errors.append(self.sweep.misfit(model) / self.scale)
        else:
            self.levels.append(self.levels[-1])
            self.errors.append(self.errors[-1])
        return self.sweep(model)

    def has_stalled(self, _: object = None) -> bool:
        earlier = self.levels[-1 - _PATIENCE] if len(self.levels) > _PATIENCE else math.inf
        return earlier - self.levels[-1] < self.tol


def _to_torch(array: Any, name: str) -> Tensor:
    import tensorly as tl

    native = isinstance(array, (Tensor, np.ndarray))
    return as_tensor(array if native else np.asarray(tl.to_numpy(array)), name).detach()


def _like(example: Any, value: Tensor) -> Any:
    import tensorly as tl

    if isinstance(example, Tensor):
        return value
    return value.numpy() if isinstance(example, np.ndarray) else tl.tensor(value.numpy())


def _read(tensor: Any, mask: Any) -> tuple[Tensor, Tensor | None]:
    data, observed = _to_torch(tensor, "tensor"), None
    if data.ndim < 2 or not data.numel():
        raise ValueError(f"tensor needs two or more axes, none empty, not {tuple(data.shape)}")
    inexact = data.is_floating_point() or data.is_complex()
    data = data.to(torch.promote_types(data.dtype, torch.float32 if inexact else torch.float64))
    if mask is not None:
        weights = _to_torch(mask, "mask").to(data.device)
        if weights.shape != data.shape:
            raise ValueError(f"mask has shape {tuple(weights.shape)}, not {tuple(data.shape)}")
        observed = weights != 0
        if not observed.any() or (weights[observed] != 1).any():
            raise ValueError("mask must hold 0 for missing entries and 1 for some observed ones")
        data = data.where(observed, 0)
    if not data.isfinite().all():
        raise ValueError("tensor holds NaN or infinity; mark missing entries with 0 in mask")
    return data.contiguous(), observed


def _start(data: Tensor, observed: Tensor | None, rank: Any, init: Any, seed: Any) -> list[Tensor]:
    """tensorly's own start, so that `init` and `random_state` mean what they mean there."""
    import tensorly as tl
    from tensorly.decomposition._cp import initialize_cp

    rank = tl.cp_tensor.validate_cp_rank(tuple(data.shape), rank)
    check_count("rank", rank, 1)
    if isinstance(init, str):
        filled = data if observed is None else data.where(observed, data[observed].mean())
        array = filled.numpy(force=True)
        dtype = getattr(tl, array.dtype.name)
        init = initialize_cp(tl.tensor(array, dtype=dtype), rank, init=init, random_state=seed)
    weights, given = init
    factors = [_to_torch(factor, "init").to(data) for factor in given]
    shapes, expected = [tuple(f.shape) for f in factors], [(n, rank) for n in data.shape]
    if shapes != expected:
        raise ValueError(f"the factors of init have shapes {shapes}, expected {expected}")
    if weights is not None:
        factors[0] = factors[0] * _to_torch(weights, "init").to(data)
    if not all(factor.isfinite().all() for factor in factors):
        raise ValueError("init holds NaN or infinity")
    return factors
