"""The C kernels, and the CUDA ones in their emulation or on a device, against the portable ones."""

import math
import random
import shutil

import pytest
import torch
from torch.testing import assert_close

from tensorextrap._kernels import (
    CudaWindow,
    FusedWindow,
    Mixing,
    Move,
    Phase,
    PortableWindow,
    Stopping,
    Verdict,
    choice,
    fused,
    qr,
    rows,
)
from tensorextrap._kernels.rules import FIELDS, Ledger
from tensorextrap._shards import Shards
from tests.problems import randn

needs_c = pytest.mark.skipif(fused._library is None, reason=fused.describe_kernels())
needs_emulation = pytest.mark.skipif(not shutil.which("g++"), reason="there is no C++ compiler")
KINDS = [
    pytest.param((FusedWindow, "cpu"), marks=needs_c, id="c"),
    pytest.param((CudaWindow, "cpu"), marks=needs_emulation, id="cuda-host"),
    *([pytest.param((CudaWindow, "cuda"), id="cuda")] if torch.cuda.is_available() else []),
]

EXACT = ["phase", "move", "idle", "resume", "length", "trust", "tried_zero", "fell_back"]
DECISIONS = [Ledger._fields.index(name) for name in EXACT]


def skip_slow_emulation(kind):
    if kind == (CudaWindow, "cpu") and choice.KERNELS != "cuda-host":
        pytest.skip("slow; runs with TENSOREXTRAP_KERNELS=cuda-host")


def awkward_map(n, seed, dtype):
    """A batch whose samples between them call for every move."""
    rates, shift = 0.98 * randn(n, seed=seed, dtype=dtype).cos(), randn(n, seed=1, dtype=dtype)
    noise = torch.Generator().manual_seed(seed)
    maps = [
        lambda x: rates * x.roll(1) + shift,
        lambda x: rates * x / 2,
        lambda x: x - (x / 9 - 30).atan(),
        lambda x: 1.7 * x + shift,
        lambda x: shift - 4 * x.roll(1) - 9 * x**3,
        lambda x: 2.8 * (x - 3) * (4 - x) + 3,
        lambda x: x.roll(1) * (torch.arange(n) > 0) + shift,
        lambda x: (x.abs() + 2).log() + (9 - x).sqrt() / 9,
        lambda x: x * x * 1e3 + 1,
        lambda x: x / 2 + torch.randn(n, generator=noise, dtype=dtype),
        lambda x: x * math.nan,
    ]
    return lambda x: torch.stack([f(row) for f, row in zip(maps, x, strict=True)]), len(maps)


def compare_steps(kind, seed, n, dtype, steps, offset=0, weighs_residual=False, **settings):
    """Start both kernels from one state at each step, so that roundings cannot pile up."""
    pick = random.Random(seed).choice
    mixing = Mixing(
        depth=min(pick([0, 1, 2, 5, 7, 11]), max(n // 3, 1)),
        damping=pick([1.0, 1.0, 0.7]),
        interval=pick([1, 1, 2]),
        warmup=pick([0, 3]),
    )
    if mixing.depth:
        mixing = mixing._replace(
            restart=pick([math.inf, 0.0, 0.5]), adaptive=pick([False, True, True])
        )
        mixing = mixing._replace(root=mixing.adaptive and pick([False, False, True]))
    norm = settings.pop("norm", None)
    mixing, eps = mixing._replace(**settings), torch.finfo(dtype).eps
    stopping = Stopping(eps**0.4, 0.0, pick([False, False, True]), pick([False, False, True]))
    stopping = stopping._replace(norm=pick([2, 2, 1, math.inf]), patience=pick([math.inf, 60]))
    stopping = stopping._replace(norm=norm or stopping.norm)
    guided, trends = pick([False, False, True]), torch.Generator().manual_seed(seed)
    f, batch = awkward_map(n, seed, dtype)
    x = randn(batch, n, seed=seed, dtype=dtype)
    (window, device), problem = kind, (batch, n, mixing, stopping, eps, Shards())
    fast, reference = window(x.to(device), *problem), PortableWindow(x, *problem)
    for each in (fast, reference):
        each.offset = offset
        each.rows[:, : 2 * mixing.depth] = 0
        each.keep_weights()
    moves = set()
    for _ in range(steps):
        fx = f(x)
        trend = torch.randint(-1, 2, (batch,), generator=trends).double() if guided else None
        residual = (fx - x) * torch.linspace(1, 2, n, dtype=dtype) if weighs_residual else None
        inputs = (None, fx - x, trend) if mixing.root else (fx, residual, trend)
        reference.weights.zero_()
        expected = reference.step(*inputs)
        x = fast.step(*(v if v is None else v.to(device) for v in inputs)).cpu()
        ledger = Ledger(*fast.table[:, :FIELDS].cpu().T)
        # The fields of a finished sample are no longer kept up, and noise has no right answer.
        live = (ledger.verdict == 0) & (ledger.latest > eps**0.5 * fx.norm(dim=1))
        live &= ~(ledger.gain > eps**-0.25)  # nor has the angle between such unlike residuals
        ours, theirs = fast.table.cpu()[live, :FIELDS], reference.table[live, :FIELDS]
        assert torch.equal(ledger.verdict, reference.field("verdict"))
        assert ours[:, DECISIONS].tolist() == theirs[:, DECISIONS].tolist()
        assert torch.allclose(ours, theirs, rtol=eps**0.5, atol=0, equal_nan=True)
        size = torch.maximum(x.abs().amax(1), fx.abs().amax(1).nan_to_num(0))
        errors = (x - expected).abs().amax(1)
        for sample in (live & ~(errors <= eps**0.25 * size)).nonzero()[:, 0]:
            # Only with dependent columns may the order of elimination show this much.
            used = reference.live()[sample]
            gram = reference.gram[sample][used][:, used]
            assert torch.linalg.eigvalsh(gram)[0] + 1 < 10 * eps
            assert errors[sample] <= 10 * eps**0.25 * size[sample]
        assert torch.equal(fast.best.cpu(), reference.best)
        if live[0]:  # whose columns are far from dependent, so that its weights are well defined
            error = (fast.weights[0].cpu() - reference.weights[0]).norm()
            assert error <= eps**0.25 * reference.weights[0].norm()
        moves.update(fast.field("move").tolist())
        moves.update(("phase", phase) for phase in fast.field("phase").tolist())
        for name, saved in fast.snapshot().items():
            getattr(reference, name).copy_(saved)
    return moves


@pytest.mark.parametrize("kind", KINDS)
def test_every_move_agrees(kind):
    skip_slow_emulation(kind)
    seen = set()
    for seed, n in enumerate([1, 2, 3, 7, 8, 9, 16, 33, 33, 40, 40, 61, 100, 100] * 2):
        seen |= compare_steps(kind, seed, n, torch.float64, 120)
    moves = {Move.STEP, Move.JUMP, Move.ZERO, Move.UNDO, Move.FALLBACK, Move.BEST}
    assert seen == moves | {("phase", p) for p in (Phase.PLAIN, Phase.ACCELERATED, Phase.DAMPED)}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("n", [5, 23, 1024, 1031, 8193, 70_001])
@pytest.mark.parametrize("kind", KINDS)
def test_every_length_agrees(kind, n, dtype):
    if n > 2000:
        skip_slow_emulation(kind)
    assert Move.JUMP in compare_steps(kind, 11, n, dtype, 7)


@pytest.mark.parametrize(
    "settings",
    [
        {"norm": 1},
        {"norm": math.inf},
        {"root": True},
        {"offset": 2},
        {"weighs_residual": True, "adaptive": False, "damping": 0.7},
    ],
    ids=str,
)
@pytest.mark.parametrize("n", [20, 1100])
@pytest.mark.parametrize("kind", KINDS)
def test_every_input_agrees(kind, n, settings):
    usual = {"depth": 3, "adaptive": True, "root": False, "interval": 1, "warmup": 0}
    assert Move.JUMP in compare_steps(kind, 11, n, torch.float64, 6, **usual | settings)


@needs_c
def test_the_short_cuts_of_a_large_portable_step_agree(monkeypatch):
    monkeypatch.setattr(rows, "FEW", 0)
    for seed in range(4):
        compare_steps((FusedWindow, "cpu"), seed, 33, torch.float64, 60)


@needs_c
@pytest.mark.parametrize("n", [60, 5000])
def test_a_long_history_that_leads_backward_is_cut_alike(n):
    """Past eight columns the C kernels try a jump before they measure its direction."""
    rates = torch.cat([torch.linspace(0, 0.9, n - 1), torch.tensor([1.02])]).double()[None]
    x, shift = torch.zeros_like(rates), torch.ones_like(rates)
    shift[0, -1] = 1e-3  # a repelling direction, which shows only once the others have settled
    problem = (1, n, Mixing(40, adaptive=True), Stopping(), 2**-52, Shards())
    fast, reference, cut_from = FusedWindow(x, *problem), PortableWindow(x, *problem), 0
    for _ in range(40):
        before, fx = float(fast.field("length")), rates * x + shift
        x, expected = fast.step(fx), reference.step(fx)
        assert fast.field("length") == reference.field("length")
        assert_close(x, expected, rtol=1e-4, atol=1e-4)
        if fast.field("move") == Move.JUMP and fast.field("length") <= before:
            cut_from = max(cut_from, before)
        for name, saved in fast.snapshot().items():
            getattr(reference, name).copy_(saved)
    assert cut_from > 10


@pytest.mark.parametrize("kind", [*KINDS, pytest.param((PortableWindow, "cpu"), id="portable")])
def test_every_sample_is_counted(kind):
    x = torch.ones(3000, 4, device=kind[1])
    window = kind[0](x, 3000, 4, Mixing(2), Stopping(1e-3), 1e-7, Shards())
    image = x.clone()
    image[[0, -1]] = 2
    window.step(image)
    assert window.least_verdict() == Verdict.RUNNING
    image[-1] = math.nan
    window.step(image)
    assert window.least_verdict() == Verdict.CONVERGED
    assert not window.all_converged()


@needs_c
@pytest.mark.parametrize(("batch", "n"), [(1, 50_000), (3, 40_001), (600, 17), (2, 600_000)])
def test_threads_never_change_a_result(batch, n):
    rates, results = randn(batch, n, dtype=torch.float32).cos(), []
    threads = torch.get_num_threads()
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            x = torch.zeros(batch, n)
            window = FusedWindow(x, batch, n, Mixing(5, adaptive=True), Stopping(), 1e-7, Shards())
            for _ in range(8):
                x = window.step(0.9 * rates * x + 1)
            results.append(x)
    finally:
        torch.set_num_threads(threads)
    exact = 1 / (1 - 0.9 * rates)
    assert torch.equal(*results)
    assert (x - exact).norm() < 0.15 * exact.norm()


@needs_c
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("n", [4, 37, 20_003])
def test_orthogonalisation_agrees(n, dtype):
    columns = randn(3, 6, n, dtype=dtype)
    columns[0, 2], columns[1, 0] = 2 * columns[0, 1], 0
    floor = torch.full((3, 6), 1e-3, dtype=dtype)
    basis, factor = qr._gram_schmidt(columns, floor, Shards())
    assert_close(factor.mT @ basis, columns, rtol=0, atol=1e-4)
    assert_close(fused.orthogonalize(columns, floor), factor, rtol=1e-3, atol=1e-4)
    assert_close(columns, basis, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_no_unchecked_pointer_reaches_a_kernel(kind):
    x = torch.zeros(4, 4, device=kind[1])
    window = kind[0](x, 4, 4, Mixing(2), Stopping(), 1e-7, Shards())
    for wrong in (x[:3], x.double(), x.T, x.to("meta")):
        with pytest.raises(ValueError, match="expected a contiguous"):
            window.step(wrong)
