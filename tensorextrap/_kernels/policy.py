"""The next move of each sample, without a branch. `c/policy.h` is its twin.

docs/policy.md describes the phases, and `rules.Constants` holds the numbers. `judge.py` runs
this once, on symbols, so it may use only what `symbols.Symbol` offers.
"""

import math
from typing import NamedTuple

from torch import Tensor

from .rules import Ledger, Move, Phase, Verdict
from .stopping import Finding, Measures, Setting


class Ruling(NamedTuple):
    ledger: Ledger  # its move is the next one, unless a jump replaces it
    rebase: Tensor  # later differences are taken from this point
    record: Tensor  # it adds a column to the history
    may_jump: Tensor


def decide(was: Ledger, now: Measures, found: Finding, setting: Setting, step: Tensor) -> Ruling:
    mixing, c = setting.mixing, setting.constants
    going, based = was.verdict == Verdict.RUNNING, was.length > 0
    ratio, stepped = now.residual / was.base, found.finite & based & ~found.jumped
    was = was._replace(gain=ratio.where(stepped & (ratio > was.gain), was.gain))
    # The part of r along the residual before it, in norms of that residual.
    ahead = ratio * ratio - now.change / was.base * (now.along_change / was.base)

    rejected = _is_rejected(was, now, found, ratio, setting)
    lost = ~(found.finite | found.jumped)
    patience = math.inf if setting.stopping.endless else c.stall_steps + c.stall_share * step
    falls_back, hopeless = was.idle > patience, lost
    if mixing.adaptive:
        # A rest after a fallback gives plain iteration its chance, short of an overflow.
        watched = (was.phase == Phase.ACCELERATED) | (was.resume <= step)
        if now.trend is not None:
            watched &= now.trend >= 0
        undamped = was.phase != Phase.DAMPED
        exploded = watched & ~rejected & (now.stop_residual > c.explosion * was.first)
        swung = watched & stepped & (ratio - ahead > c.swing)
        swung &= undamped & (now.stop_residual > was.first)
        hopeless = lost if setting.is_first else lost & (was.move == Move.BEST)
        suspect = (undamped & (lost | (exploded & (was.gain > c.mild_gain)))) | swung
        falls_back |= suspect & (was.fell_back == 0)
        lost = undamped & (lost | exploded)
        falls_back &= going & (was.phase != Phase.PLAIN) & (not mixing.root)
        was = _begin_damping(was, going & ~(falls_back | hopeless) & (lost | swung))
        damped = was.phase == Phase.DAMPED
        too_far = based & (ratio * (now.stop_residual / was.low) > c.damped_growth**2)
        if now.trend is not None:
            too_far = (too_far & (now.trend == 0)) | (found.jumped & (now.trend > 0))
        rejected = (lost | too_far | ~found.valid).where(damped, rejected)
        cut = (1 / ratio).where(ratio >= 0, 0).clamp(c.least_shrink, c.shrink)
        if mixing.root:  # the domain may lie on the other side
            cut = cut.where(found.finite, -cut)
        was = was._replace(damping=(cut * was.damping).where(damped & rejected, was.damping))
        undone = rejected & found.jumped & ~lost
    else:
        falls_back = going & (falls_back | lost) & (was.phase != Phase.PLAIN)
        undone = rejected

    going = going & ~falls_back
    fails = going & hopeless
    accepted, undone = going & ~(rejected | fails), going & undone
    move = was.move.masked_fill(~accepted, Move.BEST).masked_fill(accepted, Move.STEP)
    was = was._replace(
        verdict=was.verdict.masked_fill(fails & (not setting.stopping.endless), Verdict.NOT_FINITE),
        move=move.masked_fill(undone, Move.UNDO),
        trust=(c.shrink * was.trust).where(undone, was.trust),
        length=was.length.where(accepted, undone),
    )
    was = _fall_back(was, falls_back, setting, step)
    return _accept(was, now, accepted, found.jumped, ratio, ahead, setting, step)


def _is_rejected(
    was: Ledger, now: Measures, found: Finding, ratio: Tensor, setting: Setting
) -> Tensor:
    """Whether a jump did worse than the plain step could have."""
    c = setting.constants
    worse = ratio > c.growth * was.gain
    if setting.mixing.adaptive:
        # Where the residual levels off, its norm does not show that a jump went too far.
        backward = (now.along_change - now.along_shift) * (now.change / now.residual)
        worse |= (ratio > c.progress) & (backward > c.overshoot * now.shift)
    if now.trend is not None:
        worse = worse.where(now.trend == 0, now.trend > 0)
    return found.jumped & (worse | ~found.valid)


def _begin_damping(was: Ledger, chosen: Tensor) -> Ledger:
    return was._replace(
        phase=was.phase.masked_fill(chosen, Phase.DAMPED),
        peak=was.first.where(chosen, was.peak),
        length=was.length.clamp(max=1).where(chosen, was.length),
        trust=was.trust.masked_fill(chosen, 1),
        idle=was.idle.masked_fill(chosen, 0),
        resume=was.resume.masked_fill(chosen, 0),
    )


def _fall_back(was: Ledger, chosen: Tensor, setting: Setting, step: Tensor) -> Ledger:
    return was._replace(
        phase=was.phase.masked_fill(chosen, Phase.PLAIN),
        move=was.move.masked_fill(chosen, Move.FALLBACK),
        damping=was.damping.masked_fill(chosen, setting.mixing.damping),
        resume=was.resume.masked_fill(chosen, (1 + setting.constants.rest) * step),
        low=was.low.masked_fill(chosen, math.inf),
        fell_back=was.fell_back.masked_fill(chosen, 1),
    )


def _accept(
    was: Ledger,
    now: Measures,
    accepted: Tensor,
    jumped: Tensor,
    ratio: Tensor,
    ahead: Tensor,
    setting: Setting,
    step: Tensor,
) -> Ruling:
    """Take the accepted points into the history."""
    mixing, stopping, c, eps, tiny, _ = setting
    probe = accepted & False
    if not (stopping.endless or stopping.relative_to_first):
        negligible = max(stopping.rtol, eps) * was.first.maximum(was.first_size)
        probe = accepted & (now.stop_size <= negligible) & (was.tried_zero == 0)

    # A difference that is only noise keeps its base, and grows until it can be measured.
    based, noise = accepted & (was.length > 0), (c.noise * eps * now.size).clamp(min=tiny)
    faint = based & (now.change <= noise) & (mixing.depth > 0)
    record = based & ~faint & (now.change < math.inf) & (mixing.depth > 0)
    rebase, length = accepted & (probe | ~faint), was.length
    if mixing.restart < math.inf:
        full = based & (length > 1) & ((length - 1) % mixing.depth == 0)
        length = length.masked_fill(full & (now.change > mixing.restart * now.oldest), 1)
    may_jump = record & ~probe

    if mixing.adaptive:
        damped = was.phase == Phase.DAMPED
        restarts = damped & faint
        rebase |= restarts
        # The first step after a restart was damping · r, so its secant gives the map's slope.
        secant = was.damping.abs() * (was.base / now.change)
        secant = secant.copysign(was.damping * (now.change - now.along_change))
        damping = secant.where(record & damped & (was.length == 1), was.damping)
        damping = (c.stretch * damping).where(restarts & (now.residual > noise), damping)

        waits = (ratio > c.rise).where(jumped, (ratio > c.creep) & (ahead < 1))
        slope = now.shift / now.change
        waits |= slope < (c.quickening * was.slope).clamp(max=c.contraction)
        was = was._replace(slope=slope.where(record & ~damped, was.slope))
        may_jump &= damped | ~waits
        was = _keep_pace(was, now, record, setting, step)
        resting = accepted & (was.phase == Phase.ACCELERATED) & (was.resume > step)
        length = length.clamp(max=1).where(resting, length).masked_fill(restarts, 0)
        was = was._replace(damping=damping)

    ledger = was._replace(
        move=was.move.masked_fill(probe, Move.ZERO),
        tried_zero=was.tried_zero + probe,
        base=now.residual.where(accepted, was.base),
        trust=(2 * was.trust).clamp(max=1).where(accepted & jumped, was.trust),
        length=length + accepted,
    )
    return Ruling(ledger, rebase, record, may_jump & (was.resume <= step))


def _keep_pace(
    was: Ledger, now: Measures, record: Tensor, setting: Setting, step: Tensor
) -> Ledger:
    """Rest from jumps that neither go far nor gain much: they would only blur a moving front."""
    mixing, c = setting.mixing, setting.constants
    accelerated = was.phase == Phase.ACCELERATED
    keeps_pace = (now.residual < c.pace * was.mark) | (now.shift > c.stride * was.base)
    keeps_pace |= ~accelerated | (was.resume >= step)
    overdue = was.resume + (c.trial_share * was.length).clamp(min=c.trial) <= step
    if mixing.restart == math.inf:  # a history of every step solves a linear map in n of them
        overdue &= was.length < step
    resume = was.resume.masked_fill(overdue, (1 + c.rest) * step)
    resume = was.resume.clamp(min=step).where(keeps_pace, resume)
    resume = resume.masked_fill(accelerated & (now.stop_residual > c.rise * was.low), step)
    return was._replace(
        resume=resume.where(record, was.resume),
        mark=now.residual.where(record & keeps_pace, was.mark),
    )
