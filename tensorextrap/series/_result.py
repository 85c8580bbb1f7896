"""The result of every routine that draws values from a function."""

from dataclasses import dataclass, field

from torch import Tensor

from .. import Outcome


@dataclass(frozen=True, eq=False)
class Approximation(Outcome):
    """The result of `nsum` and `limit`, with the shape of one value of the function.

    Attributes
    ----------
    value, x : Tensor
        The sum or the limit, or the best estimate of it that was found.
    error : Tensor
        An estimate of its absolute error. It carries no derivative.
    converged : Tensor
        For each entry, whether the error met the tolerance.
    evals : int
        The points at which the function was evaluated, each for the whole batch.
    message : str
        What happened, and what to try if that was not convergence.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> total = tx.series.nsum(lambda n: 0.5**n, 0)
    >>> round(total.value.item(), 12), total.converged.item()
    (2.0, True)
    """

    value: Tensor
    error: Tensor
    converged: Tensor
    evals: int
    message: str = field(default="", repr=False, kw_only=True)

    @property
    def x(self) -> Tensor:
        return self.value


@dataclass(frozen=True, eq=False)
class Integral(Approximation):
    """The result of `romberg`: an `Approximation` with Romberg's table.

    Attributes
    ----------
    table : tuple
        `table[k][n]` is the rule of order 2k + 2 on 2ⁿ panels.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> integral = tx.series.romberg(lambda x: x**2, 0, 3)
    >>> integral.table[0][0].item(), integral.table[1][0].item()
    (13.5, 9.0)
    """

    table: tuple[tuple[Tensor, ...], ...] = field(repr=False)


def in_words(error: Tensor, converged: Tensor, evals: int, advice: str) -> str:
    if converged.all():
        return f"converged with {evals} points"
    missed = error[~converged]
    which = f"{len(missed)} of {error.numel()} entries " if error.numel() > 1 else ""
    cause = f"error {missed.max():.3g}; {advice}" if missed.isfinite().any() else "f is not finite"
    return f"{which}not converged after {evals} points: {cause}"
