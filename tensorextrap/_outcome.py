"""What every result has, and the one way in which a failure is reported."""

import inspect
import os
import warnings
from typing import TYPE_CHECKING, Any, Literal

import torch

from ._checks import check_choice

OnFailure = Literal["warn", "raise", "ignore"]


class Outcome:
    """The base of every result, whichever solver it comes from.

    Attributes
    ----------
    x
        The answer, or the best point found if the solve failed.
    converged
        Whether `x` met the tolerance, with one entry for each sample of a batch.
    evals : int
        The work done, in calls of the map, the function or the operator.
    message : str
        What happened, and what to try if that was not convergence.

    Examples
    --------
    >>> import math
    >>> import tensorextrap as tx
    >>> isinstance(tx.fixed_point(math.cos, 1.0), tx.Outcome)
    True
    """

    # A subclass makes each of these a field or a property, so none may exist at run time.
    if TYPE_CHECKING:

        @property
        def x(self) -> Any: ...
        @property
        def converged(self) -> Any: ...
        @property
        def evals(self) -> int: ...
        @property
        def message(self) -> str: ...


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped before every sample had converged.

    Examples
    --------
    >>> import warnings
    >>> import tensorextrap as tx
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     solution = tx.fixed_point(lambda x: x + 1, 0.0, max_evals=5)
    >>> caught[0].category.__name__
    'ConvergenceWarning'
    """


class ConvergenceError(RuntimeError):
    """A solve with `on_failure="raise"` stopped before every sample had converged.

    Parameters
    ----------
    message : str
        What happened and what to try.
    solution : Outcome, optional
        The best result that was found. It is kept as the attribute `solution`.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> try:
    ...     tx.fixed_point(lambda x: x + 1, 0.0, max_evals=5, on_failure="raise")
    ... except tx.ConvergenceError as error:
    ...     print(error.solution.status)
    max_evals
    """

    def __init__(self, message: str, solution: Outcome | None = None) -> None:
        super().__init__(message)
        self.solution = solution


def check_on_failure(on_failure: object) -> None:
    check_choice("on_failure", on_failure, ("warn", "raise", "ignore"))


def _tensor(values: Any) -> torch.Tensor:
    return values if isinstance(values, torch.Tensor) else torch.as_tensor(values, device="cpu")


def describe(converged: Any, residual: Any, evals: int, advice: str) -> str:
    """The `message` of a result, from its verdict and its residual for each sample."""
    converged, residual = _tensor(converged), _tensor(residual).detach()
    if converged.all():
        return f"converged in {evals} evaluations"
    total = converged.numel()
    which = f"{int((~converged).sum())} of {total} samples " if total > 1 else ""
    worst = float(residual[~converged].max())
    return f"{which}not converged after {evals} evaluations, residual {worst:.3g}: {advice}"


def report(outcome: Outcome, on_failure: OnFailure, context: str = "") -> None:
    """Warn or raise, as `on_failure` asks, unless every sample of `outcome` has converged."""
    if on_failure == "ignore" or _tensor(outcome.converged).all():
        return
    if on_failure == "raise":
        raise ConvergenceError(context + outcome.message, outcome)
    warn(context + outcome.message)


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Blame a warning on the first caller outside this package and torch."""
    ours = tuple(os.path.dirname(path) + os.sep for path in (__file__, torch.__file__))
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
