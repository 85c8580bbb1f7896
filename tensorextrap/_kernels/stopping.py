"""The stopping test of each sample, without a branch. `c/stopping.h` is its twin."""

import math
from typing import NamedTuple

from torch import Tensor

from .rules import Constants, Ledger, Mixing, Move, Phase, Stopping, Verdict


class Measures(NamedTuple):
    """The norms of `Sum`, two inner products, an old norm, and any change of the objective."""

    residual: Tensor
    size: Tensor
    change: Tensor
    shift: Tensor
    stop_residual: Tensor
    stop_size: Tensor
    along_change: Tensor  # ⟨r, Δr⟩ / ‖Δr‖
    along_shift: Tensor  # ⟨r, Δg⟩ / ‖Δr‖
    oldest: Tensor  # the ‖Δr‖ of the column that this step would overwrite
    trend: Tensor | None = None  # negative if the objective fell at this point, positive if it rose


class Setting(NamedTuple):
    mixing: Mixing
    stopping: Stopping
    constants: Constants
    eps: float
    tiny: float
    is_first: bool  # step


class Finding(NamedTuple):
    """What the stopping test tells the policy about each point."""

    jumped: Tensor  # it came from a jump
    finite: Tensor
    valid: Tensor  # and its residual means something
    improved: Tensor  # it is the new best


def assess(was: Ledger, now: Measures, setting: Setting) -> tuple[Ledger, Finding]:
    """Keep the record of residuals, and give the verdict if there is one."""
    stopping, constants, r, size = setting.stopping, setting.constants, *now[4:6]
    if setting.is_first:
        was = was._replace(first=r, first_size=size)
    running, jumped = was.verdict == Verdict.RUNNING, was.move >= Move.JUMP
    finite = (r < math.inf) & (size < math.inf)
    stepped = finite & ~jumped
    if setting.mixing.adaptive:
        stepped &= was.phase != Phase.DAMPED
    was = was._replace(peak=r.where(stepped & (r > was.peak), was.peak))

    # Far enough out, x + 1 rounds to x. Such a point proves nothing.
    in_reach = (size <= 2 * was.first_size) | (4 * setting.eps * size <= was.peak)
    valid = finite if setting.mixing.root else finite & in_reach
    verdict, improved = was.verdict, running & valid & (~(r >= was.best) | (was.move == Move.BEST))
    if not stopping.endless:
        tolerance, frozen = _tolerance(was, size, stopping), was.verdict == Verdict.CONVERGED
        met = valid & (r <= tolerance) & (running | frozen)
        # A frozen sample is given the same point each time, so only others can change its image.
        coupled = frozen & ~(r.add(size, alpha=-constants.noise * setting.eps) <= tolerance)
        verdict = verdict.masked_fill(met, Verdict.CONVERGED).masked_fill(coupled, Verdict.COUPLED)
        improved |= met

    progress = valid & (r < constants.progress * was.low)
    if stopping.endless:  # the map may have drifted since
        progress |= was.move == Move.BEST
    idle = (was.idle + 1).masked_fill(progress, 0)
    if now.trend is not None:
        idle = idle.masked_fill(now.trend < 0, 0)
    if stopping.patience < math.inf:
        stalled = (verdict == Verdict.RUNNING) & (idle >= stopping.patience)
        verdict = verdict.masked_fill(stalled, Verdict.STALLED)
    ledger = was._replace(
        verdict=verdict,
        latest=r,
        best=r if setting.is_first else r.where(improved, was.best),
        low=r.where(progress, was.low),
        idle=idle,
    )
    return ledger, Finding(jumped, finite, valid, running if setting.is_first else improved)


def _tolerance(was: Ledger, size: Tensor, stopping: Stopping) -> Tensor:
    if stopping.relative_to_first:
        return stopping.rtol * was.first + stopping.atol
    # A map with no fixed point meets a relative tolerance by running away. So a larger ‖f(x)‖
    # than at the start counts only once the residual has really fallen, and further after jumps.
    share = max(0.01, math.sqrt(stopping.rtol))
    fallen = (0.5 * was.peak).where(was.phase == Phase.PLAIN, share * was.peak)
    limit = fallen.maximum(2 * stopping.rtol * was.first_size)
    return limit.minimum(stopping.rtol * size) + stopping.atol
