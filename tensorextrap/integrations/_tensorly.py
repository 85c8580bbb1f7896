"""Accelerated CP-ALS on tensorly's types."""

import math
from typing import Any

import numpy as np
import tensorly as tl
import torch
from tensorly.cp_tensor import CPTensor, validate_cp_rank
from tensorly.decomposition._cp import initialize_cp
from torch import Tensor

from .. import Method
from .._toolkit import as_tensor, check_choice, check_count, check_number, full_precision, warn
from ..lowrank._als import ALS
from ..lowrank._entries import Entries, squared_norm
from ..lowrank._inputs import build_factors, working_precision
from ..lowrank._models import CP
from ..lowrank._select import annealed_start
from ..lowrank._sweeps import FullSweep, exact_sweep

# Extrapolation advances in bursts, so one sweep that gains little does not mean the end.
_PATIENCE = 10
_RUNAWAY = 10.0  # how much larger than the observed entries the missing ones may come out


@torch.no_grad()
def parafac(
    tensor: Tensor | np.ndarray,
    rank: int | float | str,
    *,
    n_iter_max: int = 1000,
    init: str | CPTensor | tuple[Any, Any] = "svd",
    tol: float | None = 1e-8,
    mask: Tensor | np.ndarray | None = None,
    l2_reg: float = 0.0,
    normalize_factors: bool = False,
    random_state: int | np.random.RandomState | None = 0,
    return_errors: bool = False,
    method: str | Method = "auto",
) -> CPTensor | tuple[CPTensor, list[float]]:
    """The CP decomposition by accelerated alternating least squares, called like tensorly's.

    Parameters
    ----------
    tensor : Tensor or ndarray
        Real or complex numbers with two or more axes.
    rank : int
        The number of components, or any other rank that tensorly's `parafac` takes.
    n_iter_max : int
        The most sweeps. Reaching it warns, unless `tol` is 0 or None.
    init : {"svd", "random"} or CPTensor
        The start, as in tensorly. If entries are missing, either name stands for the start of
        `tx.lowrank.complete`, whose sweeps do not count towards `n_iter_max`.
    tol : float or None
        The run ends when ten sweeps together lower the relative error by less than this.
    mask : Tensor or ndarray, optional
        1 where `tensor` is observed and 0 where it is missing. Missing entries may hold NaN.
    l2_reg : float
        The weight of the factors' squared norm beside the sum of squared errors.
    normalize_factors : bool
        Give the factors columns of length 1, and put their scale in the weights.
    random_state : int, RandomState or None
        The seed of the start.
    return_errors : bool
        Also return the lowest relative error on the observed entries after each sweep.
    method : str or Method
        The extrapolation of the sweeps, as for `fixed_point`.

    Returns
    -------
    CPTensor
        Its factors are of the kind of `tensor`, whichever backend of tensorly is active. With
        `return_errors`, it comes in a pair with the list of errors.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorly as tl
    >>> import tensorextrap as tx
    >>> data = tl.random.random_cp((6, 7, 8), 2, full=True, random_state=0)
    >>> np.allclose(tl.cp_to_tensor(tx.integrations.parafac(data, 2)), data)
    True
    """
    check_count("n_iter_max", n_iter_max, 1)
    check_number("tol", tol or 0.0)
    check_number("l2_reg", l2_reg)
    data, observed = _read(tensor, mask)
    count = validate_cp_rank(tuple(data.shape), rank)
    check_count("rank", count, 1)
    # In units of the largest entry no square overflows, whatever the data's own units.
    unit = float(data.abs().max()) or 1.0
    root, model = unit ** (1 / data.ndim), CP(tuple(data.shape), not data.is_complex())
    norm = math.sqrt(squared_norm(scaled := data / unit)) or 1.0

    def stalled() -> bool:
        return math.sqrt(als.earlier(_PATIENCE)) - math.sqrt(als.objectives[-1]) < (tol or 0) * norm

    with full_precision(data.device):
        entries = None if observed is None else Entries.where(observed, scaled)
        if entries is not None and isinstance(init, str):
            check_choice("init", init, ("svd", "random"))
            seed = int(tl.check_random_state(random_state).randint(2**31))
            start = annealed_start(model, entries, count, method, seed)
        else:
            first, *others = _start(data, count, init, random_state)
            start = [first / unit, *others]
        sweep = (
            FullSweep(model, scaled) if entries is None else exact_sweep(model, entries, (count,))
        )
        als = ALS(sweep, start, l2_reg * (root / unit) ** 2)
        settled = als.run(method, n_iter_max + 1, stalled)  # the next call measures a sweep
        errors = [math.sqrt(misfit) / norm for misfit in als.misfits]
        growth = 0.0
        if observed is not None:
            growth = _rms(model.expand(als.blocks)[~observed]) / (_rms(scaled[observed]) or 1.0)

    if growth > _RUNAWAY:
        warn(
            f"parafac makes the missing entries {growth:.2g} times as large as the observed ones; "
            "set l2_reg, lower the rank, or use tx.lowrank.complete"
        )
    elif tol and not settled:
        warn(
            f"parafac had not settled after {len(errors) - 1} sweeps, at a relative error of "
            f"{errors[-1]:.3g}; raise n_iter_max, tol or l2_reg, or lower the rank"
        )
    weights, factors = data.new_ones(count), [factor * root for factor in als.blocks]
    if normalize_factors:
        weights, factors = model.export(factors)[1]
    result = _like(tensor, weights, factors)
    return (result, errors[1:]) if return_errors else result


def _rms(values: Tensor) -> float:
    return math.sqrt(squared_norm(values) / len(values))


def _to_torch(array: Any, name: str) -> Tensor:
    native = isinstance(array, (Tensor, np.ndarray))
    return as_tensor(array if native else np.asarray(tl.to_numpy(array)), name).detach()


def _like(example: Any, weights: Tensor, factors: list[Tensor]) -> CPTensor:
    if isinstance(example, (Tensor, np.ndarray)):
        return build_factors(CPTensor, [weights, factors], isinstance(example, np.ndarray))
    return CPTensor((tl.tensor(weights.numpy()), [tl.tensor(f.numpy()) for f in factors]))


def _read(tensor: Any, mask: Any) -> tuple[Tensor, Tensor | None]:
    """The tensor with zeros in its gaps, and where it is observed, unless that is everywhere."""
    data, observed = working_precision(_to_torch(tensor, "tensor")), None
    if data.ndim < 2 or not data.numel():
        raise ValueError(f"tensor needs two or more axes, none empty, not {tuple(data.shape)}")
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
    return data.contiguous(), None if observed is None or observed.all() else observed


def _start(data: Tensor, rank: int, init: Any, seed: Any) -> list[Tensor]:
    """tensorly's own start, so that `init` and `random_state` mean what they mean there."""
    if isinstance(init, str):
        with tl.backend_context("numpy", local_threadsafe=True):
            init = initialize_cp(data.numpy(force=True), rank, init=init, random_state=seed)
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
