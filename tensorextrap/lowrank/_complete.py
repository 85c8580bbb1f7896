"""`complete`: its arguments and its verdict."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from scipy.sparse import sparray, spmatrix
from torch import Tensor

from .. import Method
from .._toolkit import (
    Array,
    OnFailure,
    check_choice,
    check_count,
    check_number,
    check_on_failure,
    full_precision,
    report,
    resolve,
)
from ._entries import Entries
from ._inputs import (
    build_factors,
    is_sparse,
    observed_entries,
    read_dense,
    read_ranks,
    read_sparse,
)
from ._models import CP, MODELS, Model
from ._models.base import Ranks
from ._result import Completion
from ._select import Selection, refit, select, with_empty_slices
from ._sweeps import best_sweep

_LITTLE_BETTER = 0.9  # as a share of the error of the mean


@torch.no_grad()
def complete(
    data: Array | sparray | spmatrix,
    observed: Tensor | np.ndarray | None = None,
    *,
    model: Literal["auto", "cp", "tucker", "tt", "tsvd"] | str = "auto",
    rank: int | Sequence[int] | None = None,
    ridge: float | None = None,
    method: str | Method = "auto",
    rtol: float = 1e-4,
    max_evals: int = 1000,
    seed: int = 0,
    on_failure: OnFailure = "warn",
) -> Completion[Array]:
    """Fill in the missing entries of a matrix or a tensor from a low-rank model of the others.

    A tenth of the observed entries is held out to choose whichever of the model, the rank and the
    ridge you do not give. The chosen model is then fitted to all of them.

    Parameters
    ----------
    data : Tensor, ndarray or sparse array
        Real or complex numbers with two or more axes. In a sparse array, of torch or SciPy, the
        stored entries are the observed ones, and the dense tensor need not fit in memory.
    observed : Tensor or ndarray, optional
        True where dense `data` is known. Without it, NaN marks what is missing, as does the mask of
        a masked array.
    model : {"auto", "cp", "tucker", "tt", "tsvd"}
        A sum of outer products, a Tucker decomposition, a tensor train, or a t-SVD with tubes along
        all axes after the second.
    rank : int or sequence of int, optional
        The rank. "tucker" also takes one for each axis, and "tt" one for each pair of neighbouring
        axes. With `model="auto"`, a rank means "cp".
    ridge : float, optional
        The weight of the factors' squared norm beside the sum of squared errors, for data scaled to
        a mean square of 1.
    method : str or Method
        The extrapolation of the sweeps, as for `fixed_point`.
    rtol : float
        The final fit ends when its last few sweeps together lower the objective by this share.
    max_evals : int
        The most sweeps in the final fit.
    seed : int
        Selects the held-out entries and the starts.
    on_failure : {"warn", "raise", "ignore"}
        What to do if the final fit does not converge, or predicts little better than a mean.

    Returns
    -------
    Completion
        The filled array `x`, the `factors`, the `held_out_error`, and `predict` for single entries.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorextrap as tx
    >>> rng = np.random.default_rng(0)
    >>> truth = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 20, 2)))
    >>> result = tx.lowrank.complete(np.where(rng.random(truth.shape) < 0.2, truth, np.nan))
    >>> result.model, result.rank, np.allclose(result.x, truth)
    ('cp', 2, True)
    """
    check_choice("model", model, ("auto", *MODELS))
    check_number("ridge", ridge or 0.0)
    check_number("rtol", rtol)
    check_count("max_evals", max_evals, 1)
    check_count("seed", seed, 0)
    check_on_failure(on_failure)
    resolve(method)
    sparse, numpy = is_sparse(data), not isinstance(data, Tensor)
    if sparse and observed is not None:
        raise ValueError("the stored entries of sparse data are the observed ones; omit observed")
    if sparse:
        entries = read_sparse(data)
    else:
        array, mask = read_dense(data, observed)
        entries = observed_entries(array, mask)
    # Taking a slice out of a tube would change its spectrum.
    compact = entries.compact(range(2 if model == "tsvd" else len(entries.shape)))
    models, ranks = _candidates(compact, model, rank)
    if compact.shape[2:] != entries.shape[2:]:
        models = [candidate for candidate in models if candidate.name != "tsvd"]

    with full_precision(entries.values.device):
        choice = select(compact, models, ranks, ridge, method, seed)
        choice, run = refit(compact, choice, method, rtol, max_evals)
        choice = with_empty_slices(choice, entries)
        winner, blocks = choice.model, choice.blocks
        x: Any = None if sparse else torch.where(mask, array, winner.expand(blocks) * choice.unit)
        ranks = ranks or winner.ranks(blocks)
        root = choice.unit ** (1 / len(blocks))
        exported = winner.export(
            [block * root for block in winner.pad(winner.balance(blocks), ranks)]
        )

    fault = _fault(choice, run.converged, max_evals, entries)
    result = Completion(
        x=x.numpy() if numpy and x is not None else x,
        model=winner.name,
        rank=ranks[0] if winner.name in ("cp", "tsvd") else ranks,
        ridge=choice.ridge,
        factors=build_factors(*exported, numpy),
        held_out_error=choice.error,
        baseline_error=choice.baseline,
        converged=fault is None,
        evals=choice.evals,
        message=(fault or f"converged in {choice.evals} evaluations") + _empty_slices(entries),
        _choice=choice,
        _numpy=numpy,
    )
    report(result, on_failure)
    return result


def _candidates(
    entries: Entries, name: str, rank: int | Sequence[int] | None
) -> tuple[list[Model], Ranks | None]:
    shape, real = entries.shape, not entries.values.is_complex()
    if name == "auto" and rank is None and entries.fits_dense and len(shape) > 2:
        cp, *others = (kind(shape, real) for kind in MODELS.values())
        return [
            cp,
            *(m for m in others if m.parameters((1,) * len(m.limits())) < len(entries)),
        ], None
    model = MODELS.get(name, CP)(shape, real)
    ranks = None if rank is None else read_ranks(rank, model)
    first = ranks or (1,) * len(model.limits())
    if best_sweep(model, entries, first).cost(first) == math.inf:
        raise ValueError(
            f"the model {model.name!r}{f' of rank {rank}' if rank else ''} needs a dense tensor, "
            f"and this one is too large for its {len(entries):,} entries; use 'cp' or a lower rank"
        )
    return [model], ranks


def _fault(choice: Selection, settled: bool, max_evals: int, entries: Entries) -> str | None:
    """Why the completion should not be trusted, if there is a reason."""
    if math.isnan(choice.error):
        return "too few entries are observed to hold any out, so the completion is untested"
    rounding = torch.finfo(entries.values.dtype).eps ** 0.5
    if not choice.error <= max(_LITTLE_BETTER * choice.baseline, rounding):
        return (
            f"the completion is little better than a mean: its error on held-out entries is "
            f"{choice.error:.3g}, and that of the mean {choice.baseline:.3g}; the data may not be "
            "of low rank, or too few of its entries are observed"
        )
    if not settled:
        return f"the final fit had not settled after {max_evals} sweeps; raise max_evals or rtol"
    return None


def _empty_slices(entries: Entries) -> str:
    count = sum(int((entries.counts(mode) == 0).sum()) for mode in range(len(entries.shape)))
    return (
        f"; slices with no observed entry, whose values are only a guess: {count}" if count else ""
    )
