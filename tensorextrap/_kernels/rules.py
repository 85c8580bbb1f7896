"""Every constant, code and record of a step. The C kernels get them through `header.py`.

This file imports nothing of the package, so that the build can read it without torch.
"""

import math
from typing import Any, NamedTuple, NewType

Address = NewType("Address", int)


class Constants(NamedTuple):
    """The numbers of the step policy, which docs/policy.md explains phase by phase."""

    noise: float = 2.0  # roundings of f(x), below which a Δr says nothing about the map
    growth: float = 8.0  # a jump may raise the residual by this much more than a plain step has
    shrink: float = 0.25  # what an undo leaves of the trust, and at most of the damping
    progress: float = 0.99  # of the lowest residual, to count as progress
    stall_steps: float = 30.0  # steps without progress before a fallback,
    stall_share: float = 2 / 3  # besides this share of all steps
    rest: float = 2.0  # plain steps in a rest or after a fallback, for each step made so far

    # The accelerated phase of an adaptive method.
    overshoot: float = 0.98  # cosine with which a residual points back along the jump before it
    rise: float = 2.0  # after a jump that raised the residual so much comes a plain step,
    creep: float = 1.1  # and after a plain step that raised it so much, unless straight ahead,
    contraction: float = 0.5  # and wherever the slope ‖Δg‖ / ‖Δr‖ is below this
    quickening: float = 0.6  # and falls so fast, as in Newton's method
    escape: float = 1.0  # an escape from a repelling point, in distances to that point,
    escape_limit: float = 3.0  # and at most, in latest steps
    trial: float = 6.0  # within so many steps,
    trial_share: float = 0.3  # or this share of an unbroken history if that is more, jumps must
    pace: float = 0.7  # cut the residual to this share,
    stride: float = 1.2  # or move this many plain steps at once, or else rest

    # Signs that plain iteration diverges, and the damped phase that follows.
    swing: float = 2.0  # ‖r‖ less its part along the residual before, in norms of that residual
    explosion: float = 1e5  # growth over the first residual
    mild_gain: float = 4.0  # plain steps that gain more would soon show if the jumps were to blame
    damped_growth: float = 10.0  # what a step may multiply the residual by
    least_shrink: float = 1e-6  # of the damping, in one undo
    stretch: float = 1e3  # of the damping, after a step too short to measure

    # The ridge on each unit column of the history.
    ridge: float = 10.0  # in roundings of the working precision
    staleness: float = 1e-11  # old, large columns saw another part of a nonlinear map,
    long_history: float = 30.0  # unless more than this have lasted, as on a nearly linear one


CONSTANTS = Constants()


class Mixing(NamedTuple):
    """How the next point is made from the history. The defaults are plain iteration."""

    depth: int = 0
    damping: float = 1.0
    interval: int = 1  # steps from one extrapolation to the next
    warmup: int = 0  # plain steps before the first
    restart: float = math.inf  # clear a full history unless ‖Δr‖ fell to this share within it
    adaptive: bool = False  # read the direction of each step, and change phase by it
    root: bool = False  # there is no f(x), only a residual, so every step is damped


class Stopping(NamedTuple):
    rtol: float = 0.0
    atol: float = 0.0
    relative_to_first: bool = False
    endless: bool = False  # the user owns the loop, so no sample ever finishes
    norm: float = 2.0
    patience: float = math.inf


class Verdict:
    COUPLED = -1  # it had converged, and then its image changed
    RUNNING, CONVERGED, NOT_FINITE, STALLED = 0, 1, 2, 3


class Phase:
    PLAIN = 0  # the point lies on the trajectory of plain iteration
    ACCELERATED = 1  # jumps have left that trajectory, for the point where it would end
    DAMPED = 2  # plain iteration diverges, so any fixed point will do


class Move:
    """Where a proposed point comes from."""

    STEP = 0  # g = x + damping · r
    UNDO = 1  # the step that a bad jump replaced
    FALLBACK = 2  # the point of departure from the plain trajectory
    BEST = 3  # the point with the smallest residual
    JUMP = 4  # an extrapolation
    ZERO = 5  # the origin, which no relative tolerance would accept from nearby


class Row:
    """The rows of a sample, after `depth` columns ΔR and `depth` columns ΔG."""

    LAST_R, LAST_G, DEPARTURE, POINTS, EXTRA_ROWS = 0, 1, 2, 3, 5


class Sum:
    """What a step measures: these norms, then three inner products for each column."""

    RESIDUAL, SIZE, CHANGE, SHIFT = 0, 1, 2, 3  # 2-norms of r, f(x), Δr and Δg
    STOP_RESIDUAL, STOP_SIZE = 4, 5  # r and f(x) in the norm of the stopping test
    NORMS = 6


class Ledger(NamedTuple):
    """What is known of each sample."""

    # The stopping test's, in its norm.
    verdict: Any
    latest: Any  # residual of the latest evaluation
    best: Any  # smallest residual
    first: Any  # first residual
    first_size: Any  # first ‖f(x)‖
    peak: Any  # largest residual after a plain step
    low: Any  # residual at the latest progress
    idle: Any  # steps since then
    tried_zero: Any

    # The policy's.
    phase: Any
    move: Any  # how the point now being evaluated was made
    length: Any  # consecutive points in the history, one more than its columns
    base: Any  # ‖r‖ at the newest of them
    gain: Any  # largest factor by which a plain step multiplied ‖r‖
    slope: Any  # the latest ‖Δg‖ / ‖Δr‖, which is small where the map contracts strongly
    trust: Any  # the share of an extrapolation that is taken
    damping: Any
    resume: Any  # the step at which a rest ends and a trial of jumps begins
    mark: Any  # ‖r‖ when that trial began
    fell_back: Any


FIELDS = len(Ledger._fields)


class Job(NamedTuple):
    """What the C kernels are told of a window."""

    rows: Address
    table: Address
    gram: Address
    weights: Address  # null unless the weights of each jump are wanted
    batch: int
    n: int
    itemsize: int
    eps: float  # of the state, which may be coarser than the working precision
    offset: int  # slots that were filled before the first column
    mixing: Mixing
    stopping: Stopping
    constants: Constants
    least_verdict: int = Verdict.RUNNING  # over the batch, written by each step
    most_verdict: int = Verdict.RUNNING


ENUMS = (Verdict, Phase, Move, Row, Sum)
RECORDS = (Constants, Mixing, Stopping, Ledger, Job)
