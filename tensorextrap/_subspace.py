"""`Subspace`, the history that carries from one solve to the next."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from ._state import Layout

_FORMAT = 1


class Pairs(NamedTuple):
    """Differences of r and of g = x + damping · r, newest first, with the batch on axis 0."""

    columns: Tensor  # (batch, 2, count, n): unit ΔR, then ΔG; zero where a sample has fewer
    gram: Tensor  # of ΔR, with each column's squared relative error on the diagonal
    live: Tensor
    damping: Tensor
    damped: Tensor  # whether plain iteration had been seen to diverge
    gain: Tensor  # the most that a plain step had multiplied the residual by


class Subspace:
    """What earlier solves have learnt about a map, for the next solve of a like problem.

    Pass the same space as `recycle=` to each solve of a sequence, such as time steps or a
    continuation. The solver drops what no longer fits. The space never holds more columns than
    the solve's own history.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> rates, space = torch.linspace(0, 0.9, 20, dtype=torch.float64), tx.Subspace()
    >>> first, second = (
    ...     tx.fixed_point(lambda x: rates * x + (k * rates).cos(), 0 * rates, recycle=space)
    ...     for k in (1, 2)
    ... )
    >>> second.evals < first.evals / 3
    True
    """

    def __init__(self) -> None:
        self.reset()

    def __repr__(self) -> str:
        return f"Subspace({0 if self._stored is None else self._stored.live.shape[1]} columns)"

    def reset(self) -> None:
        """Forget everything, which also allows a state of another shape."""
        self._kind: dict[str, Any] | None = None
        self._stored: Pairs | None = None
        self._harvest: Callable[[], Pairs | None] | None = None

    def state_dict(self) -> dict[str, Any]:
        """A copy of the space, which `torch.load` reads with its defaults.

        Returns
        -------
        dict
            Tensors and plain values, with the number of the format.
        """
        pairs = self._pairs()
        saved = {} if pairs is None else {k: v.clone() for k, v in pairs._asdict().items()}
        return {"format": _FORMAT, "state": self._kind, "pairs": saved}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Replace the space by a saved one.

        Parameters
        ----------
        state : dict
            What `state_dict` returned.
        """
        if not isinstance(state, Mapping) or not {"format", "state", "pairs"} <= set(state):
            raise ValueError("expected what Subspace.state_dict() returns")
        if state["format"] != _FORMAT:
            raise ValueError(f"cannot read format {state['format']!r}; upgrade tensorextrap")
        saved = state["pairs"]
        if saved and not all(isinstance(saved.get(name), Tensor) for name in Pairs._fields):
            raise ValueError(f"the saved pairs need the tensors {', '.join(Pairs._fields)}")
        self.reset()
        self._kind = state["state"]
        self._stored = Pairs(*(saved[name].clone() for name in Pairs._fields)) if saved else None

    def _pairs(self) -> Pairs | None:
        """The pairs, after taking in those of the latest solve."""
        if self._harvest is not None:
            harvest, self._harvest = self._harvest, None
            self._stored = harvest() or self._stored
        return self._stored

    def _admit(self, layout: Layout) -> None:
        """Refuse a state unlike that of the solves so far."""
        kind = {
            "shape": [tuple(leaf.shape) for leaf in layout.leaves],
            "dtype": [str(leaf.dtype) for leaf in layout.leaves],
            "batch shape": tuple(layout.batch_shape),
            "packed dtype": str(layout.dtype),
        }
        pairs = self._pairs()
        if pairs is not None and self._kind is not None:
            known = self._kind | {"device": str(pairs.columns.device)}
            for name, value in (kind | {"device": str(layout.device)}).items():
                if value != known[name]:
                    raise ValueError(
                        f"recycle= holds a state of {name} {known[name]}, but this one has "
                        f"{value}; use a new Subspace or call its reset()"
                    )
        self._kind = kind
