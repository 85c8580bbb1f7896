"""The next move of each sample, without a branch. `c/policy.h` is its twin.

docs/policy.md describes the phases, and `rules.Constants` holds the numbers. `judge.py` runs
this once, on symbols, so it may use only what `symbols.Symbol` offers. All arithmetic is on the
ledger as it was, and the choices come last: that keeps the chain of dependent operations short.
"""

import math
from typing import NamedTuple

from .rules import Ledger, Move, Phase, Verdict
from .stopping import Finding, Given, Measures, Setting
from .symbols import Symbol


class Ruling(NamedTuple):
    ledger: Ledger  # its move is the next one, unless a jump replaces it
    rebase: Symbol  # later differences are taken from this point
    record: Symbol  # it adds a column to the history
    may_jump: Symbol


class _Fate(NamedTuple):
    """What becomes of each point. One that is not accepted, undone or left returns to the best."""

    accepted: Symbol
    undone: Symbol
    falls_back: Symbol
    fails: Symbol
    begins_damping: Symbol
    cuts_damping: Symbol


def decide(was: Ledger, now: Measures, found: Finding, setting: Setting, given: Given) -> Ruling:
    mixing, c = setting.mixing, setting.constants
    ratio, stepped = now.residual / was.base, found.finite & (was.length > 0) & ~found.jumped
    # The part of r along the residual before it, in norms of that residual.
    ahead = (ratio * ratio).add(now.change / was.base, alpha=now.along_change / -was.base)
    fate = _fate(was, now, found, ratio, ahead, setting, given.step)
    accepted, undone, falls_back, fails, begins, cuts_damping = fate
    ledger, *flags = _accept(was, now, found, fate, ratio, ahead, setting, given)

    cut = (was.base / now.residual).clamp(c.least_shrink, c.shrink)
    cut = (cut * was.damping).where(ratio >= 0, c.least_shrink * was.damping)
    if mixing.root:  # the domain may lie on the other side
        cut = cut.where(found.finite, -cut)
    shrunk = (c.shrink * was.trust).masked_fill(begins, c.shrink)
    move = ledger.move.where(accepted, Move.BEST).masked_fill(undone, Move.UNDO)
    rested = (1 + c.rest) * given.step
    ledger = ledger._replace(
        verdict=was.verdict.masked_fill(fails & (not setting.stopping.endless), Verdict.NOT_FINITE),
        peak=was.first.where(begins, was.peak),
        low=was.low.masked_fill(falls_back, math.inf),
        idle=was.idle.masked_fill(begins, 0),
        phase=was.phase.masked_fill(begins, Phase.DAMPED).masked_fill(falls_back, Phase.PLAIN),
        move=move.masked_fill(falls_back, Move.FALLBACK),
        length=ledger.length.where(accepted, undone),
        gain=ratio.where(stepped & (ratio > was.gain), was.gain),
        trust=shrunk.where(undone, ledger.trust.masked_fill(begins, 1)),
        damping=cut.where(cuts_damping, ledger.damping).masked_fill(falls_back, mixing.damping),
        resume=rested.where(falls_back, ledger.resume),
        fell_back=was.fell_back.masked_fill(falls_back, 1),
    )
    return Ruling(ledger, *flags)


def after_jump(ledger: Ledger) -> Ledger:
    """The ledger if a jump replaces the move."""
    departs = ledger.phase == Phase.PLAIN
    return ledger._replace(
        idle=ledger.idle.masked_fill(departs, 0),
        phase=ledger.phase.masked_fill(departs, Phase.ACCELERATED),
        move=Move.JUMP,
    )


def _fate(
    was: Ledger,
    now: Measures,
    found: Finding,
    ratio: Symbol,
    ahead: Symbol,
    setting: Setting,
    step: Symbol,
) -> _Fate:
    mixing, c = setting.mixing, setting.constants
    going, based = was.verdict == Verdict.RUNNING, was.length > 0
    rejected, lost = _is_rejected(was, now, found, ratio, setting), ~(found.finite | found.jumped)
    patience = math.inf if setting.stopping.endless else c.stall_share * step + c.stall_steps
    stalled, away, never = was.idle > patience, was.phase != Phase.PLAIN, going & False
    if not mixing.adaptive:
        leaves = (stalled | lost) & away
        fates = (~(leaves | rejected | lost), rejected & ~leaves, leaves, lost & ~away)
        return _Fate._make([*(going & fate for fate in fates), never, never])

    # A rest after a fallback gives plain iteration its chance, short of an overflow.
    undamped = was.phase != Phase.DAMPED
    watched = undamped & (away | (was.resume <= step))
    if now.trend is not None:
        watched &= now.trend >= 0
    stepped = found.finite & based & ~found.jumped
    exploded = watched & ~rejected & (now.stop_residual > c.explosion * was.first)
    swung = watched & stepped & (ratio - c.swing > ahead) & (now.stop_residual > was.first)
    strong = (was.gain > c.mild_gain) | (stepped & (ratio > c.mild_gain))
    suspect = (undamped & lost) | (exploded & strong) | swung
    falls_back = going & away & (stalled | (suspect & (was.fell_back == 0))) & (not mixing.root)
    hopeless = lost if setting.is_first else lost & (was.move == Move.BEST)
    lost = (undamped & lost) | exploded

    going &= ~falls_back
    fails, going = going & hopeless, going & ~hopeless
    begins = going & (lost | swung)
    damped = begins | ~undamped
    too_far = based & (ratio * (now.stop_residual / was.low) > c.damped_growth**2)
    if now.trend is not None:
        too_far = (too_far & (now.trend == 0)) | (found.jumped & (now.trend > 0))
    rejected = (lost | too_far | ~found.valid).where(damped, rejected)
    accepted, rejected = going & ~rejected, going & rejected
    undone = rejected & found.jumped & ~lost
    return _Fate(accepted, undone, falls_back, fails, begins, rejected & damped)


def _is_rejected(
    was: Ledger, now: Measures, found: Finding, ratio: Symbol, setting: Setting
) -> Symbol:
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


def _accept(
    was: Ledger,
    now: Measures,
    found: Finding,
    fate: _Fate,
    ratio: Symbol,
    ahead: Symbol,
    setting: Setting,
    given: Given,
) -> Ruling:
    """Take the accepted points into the history. The move and the length hold only for them."""
    mixing, stopping, c, eps, tiny, _ = setting
    accepted, begins, step = fate.accepted, fate.begins_damping, given.step
    probe = restarts = accepted & False
    if not (stopping.endless or stopping.relative_to_first):
        share = given.tolerance.negligible
        negligible = (share * was.first).maximum(share * was.first_size)
        probe = accepted & (now.stop_size <= negligible) & (was.tried_zero == 0)

    # A difference that is only noise keeps its base, and grows until it can be measured.
    based = (was.length > 0) & (mixing.depth > 0)
    noise = (c.noise * eps * now.size).clamp(min=tiny)
    faint = based & (now.change <= noise)
    record = accepted & based & ~faint & (now.change < math.inf)
    clears, waits, resting, ledger = begins, probe, was.resume > step, was
    if mixing.restart < math.inf:
        full = (was.length - 1) % given.depth == 0
        clears |= full & (now.change > mixing.restart * now.oldest)

    if mixing.adaptive:
        damped = begins | (was.phase == Phase.DAMPED)
        restarts = damped & faint
        # The first step after a restart was damping · r, so its secant gives the map's slope.
        secant = was.damping * (was.base / now.change)
        secant = secant.copysign(was.damping * (now.change - now.along_change))
        damping = secant.where(record & (begins | (damped & (was.length == 1))), was.damping)
        stretches = accepted & restarts & (now.residual > noise)

        slope = now.shift / now.change
        rose = (ratio > c.rise).where(found.jumped, (ratio > c.creep) & (ahead < 1))
        waits |= ~damped & (rose | (slope < (c.quickening * was.slope).clamp(max=c.contraction)))
        accelerated = (was.phase == Phase.ACCELERATED) & ~begins
        ledger, resting = _keep_pace(was, now, record, accelerated, begins, setting, step)
        clears |= accelerated & resting
        ledger = ledger._replace(
            damping=(c.stretch * was.damping).where(stretches, damping),
            slope=slope.where(record & ~damped, was.slope),
        )

    length = (was.length + 1).masked_fill(clears & (was.length > 0), 2)
    ledger = ledger._replace(
        move=probe.choose(Move.ZERO, Move.STEP),
        tried_zero=was.tried_zero.masked_fill(probe, 1),
        base=now.residual.where(accepted, was.base),
        trust=(2 * was.trust).clamp(max=1).where(accepted & found.jumped, was.trust),
        length=length.masked_fill(restarts, 1),
    )
    rebase = accepted & (probe | restarts | ~faint)
    return Ruling(ledger, rebase, record, record & ~(waits | resting))


def _keep_pace(
    was: Ledger,
    now: Measures,
    record: Symbol,
    accelerated: Symbol,
    begins_damping: Symbol,
    setting: Setting,
    step: Symbol,
) -> tuple[Ledger, Symbol]:
    """Rest from jumps that neither go far nor gain much: they would only blur a moving front.

    Returns the ledger, and who rests.
    """
    mixing, c = setting.mixing, setting.constants
    gains = (now.residual < c.pace * was.mark) | (now.shift > c.stride * was.base)
    keeps_pace = record & (gains | ~accelerated | (was.resume >= step))
    overdue = was.resume + (c.trial_share * was.length).clamp(min=c.trial) <= step
    if mixing.restart == math.inf:  # a history of every step solves a linear map in n of them
        overdue &= was.length < step
    tires = record & accelerated & overdue & ~gains
    wakes = record & accelerated & (now.stop_residual > c.rise * was.low)
    rests_on = (was.resume > step) & ~begins_damping
    resume = ((1 + c.rest) * step).where(tires, was.resume.masked_fill(begins_damping, 0))
    ledger = was._replace(
        resume=step.where(wakes | (keeps_pace & ~rests_on), resume),
        mark=now.residual.where(keeps_pace, was.mark),
    )
    return ledger, (tires | rests_on) & ~wakes
