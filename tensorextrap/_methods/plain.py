"""No acceleration."""

from dataclasses import dataclass

from .._checks import check_number
from .._kernels import Mixing
from .._state import Layout
from .base import Method


@dataclass(frozen=True)
class Plain(Method):
    """Plain iteration, x ← x + damping · (f(x) − x), with the stopping test of every solve.

    Parameters
    ----------
    damping : float
        The share of the residual that a step adds.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> tx.fixed_point(lambda x: 4 - 3 * x, 0.0, tx.Plain(damping=0.25)).x
    1.0
    """

    damping: float = 1.0

    _real = True

    def __post_init__(self) -> None:
        check_number("damping", self.damping, positive=True)

    def _mixing(self, layout: Layout) -> Mixing:
        return Mixing(damping=float(self.damping))
