"""The argument of the CUDA kernels, and the shapes in which a step launches them."""

from typing import NamedTuple, Protocol

from ..rules import Address, Job, Sum

KERNELS = ("tx_step", "tx_measure", "tx_gather", "tx_plan", "tx_move")


class Size:
    WARP = 32
    THREADS = 256  # of the largest block
    THREAD_BYTES = 32  # of each row that one thread holds, and of a sector of memory
    SHARED_WORDS = 8  # doubles of shared memory for each thread
    ORDER_WORDS = 6  # doubles that hold the `Orders` of a sample


class Call(NamedTuple):
    """The one argument of every kernel. A launch copies it."""

    job: Job
    turn: int  # which of the two rows of points holds the point
    tiles: int  # of each sample
    lanes: int  # threads that add up one sum over the tiles

    # The workspace, which has a part for each sample.
    steps: Address
    sums: Address
    tile_sums: Address  # the same as `sums` if there is one tile
    orders: Address
    slots: Address
    solution: Address  # the weights and the setbacks
    coefficients: Address  # the weights in working precision
    factors: Address  # for those that do not fit in shared memory

    # Set for each step, or each launch.
    fx: Address = Address(0)
    residual: Address = Address(0)
    trend: Address = Address(0)
    out: Address = Address(0)
    all_reduced: Address = Address(0)  # the sums over all shards
    team: int = 0


class Launch(NamedTuple):
    kernel: str
    team: int  # threads for each sample or tile
    blocks: int
    threads: int
    shared_bytes: int


class Module(Protocol):
    """The kernels for one precision, loaded on a device or in the emulation."""

    def launch(self, launch: Launch, parameters: int) -> None:
        """Queue a kernel. `parameters` is the address of a pointer to its `Call`."""

    def is_capturing(self) -> bool:
        """Whether launches are being recorded in a graph, and not run."""


class Schedule(NamedTuple):
    """The launches of a step. With shards, the all-reduce comes between the two groups."""

    measuring: tuple[Launch, ...]
    advancing: tuple[Launch, ...]
    tiles: int
    lanes: int
    factor_words: int  # of global memory for each sample


def schedule(batch: int, n: int, depth: int, itemsize: int, sharded: bool) -> Schedule:
    """Nothing but the number of blocks depends on the batch, and nothing at all on the device."""
    entries = Size.THREAD_BYTES // itemsize
    tiles = max(-(-n // (Size.THREADS * entries)), 1)
    lanes = min(_team(tiles / 4), Size.WARP)
    planners = _team(max(depth, lanes * (Sum.NORMS + 3 * depth) if tiles > 1 else 1))
    measuring: list[Launch] = []
    if tiles == 1 and not sharded:
        # A thread takes four entries, but a team no less than a sector, which is read whole.
        planners = _team(max(planners, n / 4, min(n, entries)))
        advancing = [_launch("tx_step", planners, batch)]
    else:
        measuring.append(_launch("tx_measure", Size.THREADS, batch * tiles))
        if sharded and tiles > 1:
            measuring.append(_launch("tx_gather", planners, batch))
        # Every rank solves with the same team, so that all round alike and decide alike.
        planners = _team(depth) if sharded else planners
        advancing = [
            _launch("tx_plan", planners, batch),
            _launch("tx_move", Size.THREADS, batch * tiles),
        ]
    words = depth * (depth + 5) // 2
    spilled = words if words > planners * Size.SHARED_WORDS else 0
    return Schedule(tuple(measuring), tuple(advancing), tiles, lanes, spilled)


def _team(wanted: float) -> int:
    """The next power of two, within a block."""
    size = 1
    while size < min(wanted, Size.THREADS):
        size *= 2
    return size


def _launch(kernel: str, team: int, teams: int) -> Launch:
    threads = max(team, 2 * Size.WARP)  # with fewer, the limit on blocks would leave a device idle
    blocks = -(-teams * team // threads)
    return Launch(kernel, team, blocks, threads, 8 * Size.SHARED_WORDS * threads)
