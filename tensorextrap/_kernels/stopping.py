"""The stopping test of each sample, without a branch. `c/stopping.h` is its twin."""

import math
from typing import Any, NamedTuple

from .rules import Constants, Ledger, Mixing, Move, Phase, Stopping, Verdict
from .symbols import Symbol


class Measures(NamedTuple):
    """The norms of `Sum`, two inner products, an old norm, and any change of the objective."""

    residual: Symbol
    size: Symbol
    change: Symbol
    shift: Symbol
    stop_residual: Symbol
    stop_size: Symbol
    along_change: Symbol  # ⟨r, Δr⟩ / ‖Δr‖
    along_shift: Symbol  # ⟨r, Δg⟩ / ‖Δr‖
    oldest: Symbol  # the ‖Δr‖ of the column that this step would overwrite
    trend: Symbol | None = None  # negative if the objective fell at this point, positive if it rose


class Tolerance(NamedTuple):
    """The numbers that follow from `rtol` and `atol`."""

    atol: Any
    rtol: Any
    twice: Any  # rtol
    fall: Any  # the share of its peak to which a residual must fall once jumps were made
    negligible: Any  # the share of the first sizes below which f(x) may really be zero

    @classmethod
    def of(cls, stopping: Stopping, eps: float) -> "Tolerance":
        atol, rtol = stopping.atol, stopping.rtol
        return cls(atol, rtol, 2 * rtol, max(0.01, math.sqrt(rtol)), max(rtol, eps))


class Setting(NamedTuple):
    """What shapes the formula of a step. The tolerance and the depth are its inputs instead."""

    mixing: Mixing
    stopping: Stopping
    constants: Constants
    eps: float
    tiny: float
    is_first: bool  # step


class Given(NamedTuple):
    """The inputs that all samples share."""

    step: Symbol
    depth: Symbol
    tolerance: Tolerance


class Finding(NamedTuple):
    """What the stopping test tells the policy about each point."""

    jumped: Symbol  # it came from a jump
    finite: Symbol
    valid: Symbol  # and its residual means something
    improved: Symbol  # it is the new best


def assess(was: Ledger, now: Measures, setting: Setting, given: Given) -> tuple[Ledger, Finding]:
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
        tolerance = _tolerance(was, size, stopping, given.tolerance)
        frozen = was.verdict == Verdict.CONVERGED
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


def _tolerance(was: Ledger, size: Symbol, stopping: Stopping, asked: Tolerance) -> Symbol:
    def relative(share: Any, of: Symbol) -> Symbol:
        return asked.atol.add(of, alpha=share)

    if stopping.relative_to_first:
        return relative(asked.rtol, was.first)
    # A map with no fixed point meets a relative tolerance by running away. So a larger ‖f(x)‖
    # than at the start counts only once the residual has really fallen, and further after jumps.
    fallen = relative(asked.fall.masked_fill(was.phase == Phase.PLAIN, 0.5), was.peak)
    return fallen.clamp(relative(asked.twice, was.first_size), relative(asked.rtol, size))
