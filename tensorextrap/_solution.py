"""What a solve returns, and how it reports failure."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Generic, NamedTuple

import numpy as np
from torch import Tensor

from ._kernels import Verdict
from ._outcome import Outcome
from ._types import State


class Status(StrEnum):
    """Why a sample stopped. Each member equals its name in lower case.

    Attributes
    ----------
    CONVERGED
        The residual met the tolerance.
    MAX_EVALS
        The evaluations ran out.
    NOT_FINITE
        The map gave NaN or infinity where no shorter step was possible.
    STOPPED
        The callback asked to stop.
    STALLED
        The residual made no progress for `patience` evaluations.
    COUPLED
        The sample's image depends on other samples, and the solve ended before it had settled.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> tx.fixed_point(lambda x: x / 2 + 1, 0.0).status is tx.Status.CONVERGED
    True
    """

    CONVERGED = "converged"
    MAX_EVALS = "max_evals"
    NOT_FINITE = "not_finite"
    STOPPED = "stopped"
    STALLED = "stalled"
    COUPLED = "coupled"


_ADVICE = {
    Status.MAX_EVALS: "ran out of evaluations (raise max_evals, give the method more history, "
    "loosen rtol or atol if the function is noisy, or check that there is a solution)",
    Status.NOT_FINITE: "met NaN or infinity in a plain step (check the function and x0, use the "
    "default method, or pass project= to stay in the function's domain)",
    Status.STOPPED: "stopped at the callback's request",
    Status.STALLED: "stopped making progress (raise patience, or loosen rtol or atol)",
    Status.COUPLED: "depend on other samples and had not settled (lower batch_dims if the rows "
    "are parts of one problem, or raise max_evals)",
}


@dataclass(frozen=True, eq=False)
class Solution(Outcome, Generic[State]):
    """The result of `fixed_point` and `root`.

    Values for each sample have the shape of the batch. They are tensors, arrays or numbers,
    as the state is.

    Attributes
    ----------
    x
        The converged point, or else the one with the smallest residual. It has the structure,
        dtype and device of `x0`.
    residual
        The norm of f(x) − x, or for a root of F(x), as evaluated at `x`.
    converged
        Whether each sample met the tolerance.
    evals : int
        Calls of the function.
    history
        If asked for, the residual of every evaluation, of shape (evals, *batch).
    aux
        With `has_aux`, the function's second output at `x`.

    Examples
    --------
    >>> import math
    >>> import tensorextrap as tx
    >>> solution = tx.fixed_point(math.cos, 1.0)
    >>> round(solution.x, 6), solution.converged
    (0.739085, True)
    """

    x: State
    residual: Any  # these three are tensors, arrays or numbers, as the parts of the state are
    converged: Any
    evals: int
    history: Any = field(repr=False)
    aux: Any = field(repr=False)
    _verdicts: Tensor = field(repr=False)
    _unfinished: Status = field(repr=False)

    # These are worked out on demand, since reading a device's memory means waiting for it.
    @property
    def status(self) -> Any:
        """A `Status`, or a NumPy array of them for a batch."""
        by_verdict = [Status.COUPLED, self._unfinished, Status.CONVERGED]
        statuses = np.array([*by_verdict, Status.NOT_FINITE, Status.STALLED], dtype=object)
        return statuses[self._verdicts.cpu().long().numpy() - Verdict.COUPLED]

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


class Progress(NamedTuple, Generic[State]):
    """What a callback is shown after each evaluation.

    Attributes
    ----------
    x
        A copy of the best point so far.
    residual
        Its residual, for each sample.
    evals : int
        Calls of the function so far.

    Examples
    --------
    >>> import math
    >>> import tensorextrap as tx
    >>> tx.fixed_point(math.cos, 1.0, callback=lambda progress: progress.evals == 3).evals
    3
    """

    x: State
    residual: Any
    evals: int
