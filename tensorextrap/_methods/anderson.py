"""Anderson acceleration, and the default method that is built on it."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from .._algebra import Algebra, Global, check_algebra
from .._checks import check_choice, check_count, check_number
from .._kernels import Mixing
from .._state import Layout
from .base import Method

_AUTO_DEPTHS = (5, 200)
_SCALARS = Global()


@dataclass(frozen=True)
class Anderson(Method):
    """Anderson acceleration with a window of fixed depth.

    With r = f(x) − x and g = x + damping · r, the next point is g − ΔG γ, where γ minimises
    ‖r − ΔR γ‖ over the latest differences. It heads for the nearest fixed point, even one that
    plain iteration would leave.

    Parameters
    ----------
    depth : int or None
        How many differences are kept. None keeps them all.
    damping : float or callable
        The share of the residual that a step adds. A callable is given the number of the step,
        counted from 0, and returns that step's damping.
    restart : bool
        Clear a full history instead of dropping its oldest column.
    interval : int
        Extrapolate only at every such step, and take plain steps between.
    algebra : Global, Block or TProduct
        What an entry of γ is: a scalar, a matrix or a tube. The last two need far fewer evaluations
        if they commute with the map, and can slow it down if they do not.

    Examples
    --------
    >>> import math
    >>> import tensorextrap as tx
    >>> round(tx.fixed_point(math.cos, 1.0, tx.Anderson(depth=3)).x, 6)
    0.739085
    """

    depth: int | None = 5
    _: KW_ONLY
    damping: float | Callable[[int], float] = 1.0
    restart: bool = False
    interval: int = 1
    algebra: Algebra = _SCALARS

    def __post_init__(self) -> None:
        if self.depth is not None:
            check_count("depth", self.depth, 1)
        self._damping_at(0)
        check_choice("restart", self.restart, (False, True))
        check_count("interval", self.interval, 1)
        check_algebra(self.algebra)
        if callable(self.damping) and self.algebra != _SCALARS:
            raise ValueError(f"damping must be a number with the algebra {self.algebra}")

    def _damping_at(self, step: int) -> float:
        damping = self.damping(step) if callable(self.damping) else self.damping
        check_number("damping", damping, positive=True)
        return float(damping)

    def _mixing(self, layout: Layout) -> Mixing:
        depth = min(int(self.depth or layout.total_n), layout.total_n)  # more would add nothing
        restart = 0.0 if self.restart and depth else math.inf
        return Mixing(depth, self._damping_at(0), int(self.interval), restart=restart)


@dataclass(frozen=True)
class Auto(Method):
    """The default method: Anderson acceleration that adapts to the map.

    Where plain iteration converges, it heads for the same point. Where plain iteration diverges,
    it estimates a damping and searches for any fixed point.

    Parameters
    ----------
    memory : int
        The bytes that the history of the whole batch may take. The depth is as large as this
        allows, but at least 5 and at most 200.
    algebra : Global, Block or TProduct
        Try matrices or tubes as weights, and go back to scalars while those predict better.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> round(tx.fixed_point(lambda x: 10 / x**2, 2.0, tx.Auto(memory=2**20)).x, 6)
    2.154435
    """

    memory: int = 128 * 2**20
    _: KW_ONLY
    algebra: Algebra = _SCALARS

    _real = True  # a complex map need not be holomorphic

    def __post_init__(self) -> None:
        check_count("memory", self.memory, 0)
        check_algebra(self.algebra)

    def _mixing(self, layout: Layout) -> Mixing:
        least, most = _AUTO_DEPTHS
        # The largest depth with 2 · depth states and a Gram matrix of doubles within the budget.
        state, budget = layout.total_n * layout.dtype.itemsize, self.memory // max(layout.batch, 1)
        budget //= 1 if self.algebra == _SCALARS else 2  # the algebra keeps its own arrangement
        affordable = int((math.sqrt(state**2 + 8 * budget) - state) / 8)
        depth = min(max(affordable, least), most)
        if depth >= layout.total_n:
            return Mixing(layout.total_n, adaptive=layout.total_n > 0)
        # A sliding window that fails to halve the residual tends to stall; a restart frees it.
        return Mixing(depth, restart=0.5, adaptive=True)
