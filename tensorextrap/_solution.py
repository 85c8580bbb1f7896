"""What a solve returns, and how it reports failure."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from ._outcome import Outcome

State = TypeVar("State")


class Status(StrEnum):
    """Why a sample stopped."""

    CONVERGED = "converged"
    MAX_EVALS = "max_evals"
    NOT_FINITE = "not_finite"
    STOPPED = "stopped"


_ADVICE = {
    Status.MAX_EVALS: "ran out of evaluations (raise max_evals, try a deeper Anderson(depth=...), "
    "loosen rtol or atol if f is noisy, or check that f has a fixed point)",
    Status.NOT_FINITE: "met NaN or infinity in a plain step (check f and x0, try "
    "Anderson(damping=0.5), or pass project= to stay in the domain of f)",
    Status.STOPPED: "stopped at the callback's request",
}


@dataclass(frozen=True, eq=False)
class Solution(Outcome, Generic[State]):
    """The outcome of `fixed_point`. Values for each sample have the shape of the batch."""

    x: State
    """The point with the smallest residual, in the structure, dtype and device of `x0`."""
    residual: Any
    """‖f(x) − x‖₂ of each sample, as evaluated."""
    converged: Any
    evals: int
    """Calls of `f`."""
    history: Any = field(repr=False)
    """The residual of every evaluation, (evals, *batch), if it was asked for."""
    aux: Any = field(repr=False)
    """The auxiliary output of `f` at `x`, if it has one."""
    _verdicts: Tensor = field(repr=False)
    _unfinished: Status = field(repr=False)

    # These are worked out on demand, since reading a device's memory means waiting for it.
    @property
    def status(self) -> Any:
        """A `Status`, or a NumPy array of them for a batch."""
        statuses = np.array([self._unfinished, Status.CONVERGED, Status.NOT_FINITE], dtype=object)
        return statuses[self._verdicts.cpu().long().numpy()]

    @property
    def message(self) -> str:
        """What happened, and what to try if that was not convergence."""
        statuses = np.array(self.status, dtype=object).ravel()
        failures = Counter(status for status in statuses if status != Status.CONVERGED)
        if not failures:
            return f"converged in {self.evals} evaluations"
        residual = self.residual
        values = residual.tolist() if isinstance(residual, Tensor) else residual
        worst = np.ravel(values)[statuses != Status.CONVERGED].max()
        causes = "; ".join(
            f"{count} of {len(statuses)} samples {_ADVICE[status]}"
            if len(statuses) > 1
            else f"it {_ADVICE[status]}"
            for status, count in failures.items()
        )
        return f"not converged after {self.evals} evaluations, residual {worst:.3g}: {causes}"


class Progress(NamedTuple):
    """What a callback is shown after each evaluation: the best point so far and its residual."""

    x: Any
    residual: Any
    evals: int
