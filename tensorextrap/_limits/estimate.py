"""The result of `extrapolate`, in the structure of the user's terms."""

from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._leaves import rebuild
from .._outcome import Outcome
from .._state import Layout
from .._types import State
from .candidates import NAMES
from .limit import Limit

_TRUST = 10  # the true error may be this many times the estimate


@dataclass(frozen=True, eq=False)
class Estimate(Outcome, Generic[State]):
    """The result of `extrapolate`.

    Attributes
    ----------
    value, x
        The limit, in the structure, dtype and device of a term.
    error
        An estimate of |value − limit| for each entry. It is real and carries no derivative.
    table
        If asked for, `table[k][n]` is the estimate of order k from the terms that start at n.
    method
        The method's name. For "auto" there is one for each entry, in a NumPy array, and "plain"
        stands for the last term itself.
    order
        With `steps`, the observed p of s(h) ≈ s + c hᵖ for each entry. It is NaN where the values
        oscillate or diverge, and the leading exponent of the fit where they are noisy.
    weights
        For RRE, MPE, MMPE and TEA, the weight of each term, on axis 0 before the batch axes. The
        value is Σ weights[j] · terms[j]. In a block algebra a weight is an s×s matrix that
        multiplies from the right, and in the t-product its last axis is a tube.
    residual
        For those methods, the generalised residual Σ weights[j] · (terms[j + 1] − terms[j]). On
        the iterates of a linear map f it is f(value) − value.
    converged
        For each sample, whether ten times the error is within atol + rtol · |value| everywhere.
    evals : int
        The number of terms.
    message : str
        The verdict in words.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> estimate = tx.extrapolate([2 - 0.5**n for n in range(12)])
    >>> round(estimate.value, 12), estimate.error < 1e-13, estimate.converged
    (2.0, True, True)
    """

    value: State
    error: State
    table: Any = field(repr=False)
    _method: str | Tensor = field(repr=False)
    _layout: Layout = field(repr=False)
    order: Any = field(default=None, repr=False)
    weights: Any = field(default=None, repr=False)
    residual: State | None = field(default=None, repr=False)
    converged: Any = field(default=False, repr=False)
    evals: int = field(default=0, repr=False)

    @property
    def x(self) -> State:
        return self.value

    @property
    def method(self) -> Any:
        if isinstance(self._method, str):
            return self._method
        names = np.array(NAMES, dtype=object)
        parts = _entries(self._method, self._layout)
        return rebuild(self._layout.outline, (names[part.cpu().numpy()] for part in parts))

    @property
    def message(self) -> str:
        missed = ~torch.as_tensor(self.converged)
        if not missed.any():
            return f"converged from {self.evals} terms"
        which = f"{int(missed.sum())} of {missed.numel()} samples " if missed.numel() > 1 else ""
        return (
            f"{which}not within the tolerance from {self.evals} terms: see `error`, "
            "and give more terms or more digits, or atol for a limit of zero"
        )


class Findings(NamedTuple):
    """What an `Estimate` holds, with the entries still packed."""

    limit: Limit
    method: str | Tensor = ""
    order: Tensor | None = None
    table: list[Tensor] | None = None
    weights: Tensor | None = None
    residual: Tensor | None = None


def publish(found: Findings, s: Tensor, layout: Layout, rtol: float, atol: float) -> Estimate[Any]:
    def state(flat: Tensor) -> Any:
        return layout.unpack(flat.to(layout.dtype, copy=True).reshape(layout.batch, layout.n))

    def reals(flat: Tensor) -> Any:
        pairs = zip(_entries(flat, layout), layout.leaves, strict=True)
        return rebuild(
            layout.outline, (leaf.write(u.to(leaf.dtype.to_real())) for u, leaf in pairs)
        )

    # A sequence with a term that is not finite has no limit, whatever its other terms suggest.
    mean = s.new_full((len(s),), 1 / len(s)) @ s.detach().flatten(1)
    value = torch.where(mean.isfinite(), found.limit.value, torch.nan)
    size = value.detach().abs()
    error = found.limit.error.maximum(layout.eps / 2 * size).nan_to_num(torch.inf, torch.inf)
    within = (_TRUST * error - rtol * size <= atol).reshape(layout.batch, layout.n)
    weights: Any = found.weights
    if weights is not None and layout.leaves[0].kind is not Tensor:
        weights = weights.resolve_conj().numpy()
    return Estimate(
        state(value),
        reals(error),
        None if found.table is None else tuple(tuple(map(state, part)) for part in found.table),
        found.method,
        layout,
        order=None if found.order is None else reals(found.order),
        weights=weights,
        residual=None if found.residual is None else state(found.residual),
        converged=layout.per_sample(layout.shards.sum((~within).sum(1)) == 0),
        evals=len(s),
    )


def _entries(flat: Tensor, layout: Layout) -> list[Tensor]:
    """Real values, one for each packed entry, in the local shape of each part."""
    pieces = flat.reshape(layout.batch, layout.n).split(layout._widths, 1)
    return [
        piece.reshape(*leaf.shape, 2).amax(-1)
        if layout._is_split(leaf)
        else piece.reshape(leaf.shape)
        for piece, leaf in zip(pieces, layout.leaves, strict=True)
    ]
