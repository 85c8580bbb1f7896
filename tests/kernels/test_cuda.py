"""What is particular to the CUDA kernels, shown in their emulation."""

import copy
import ctypes
import math
import warnings
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import tensorextrap as tx
from tensorextrap._kernels import CudaWindow, Mixing, PortableWindow, Stopping, choice, make_window
from tensorextrap._kernels.cuda import check, host, launches, sources
from tensorextrap._kernels.cuda.modules import load
from tensorextrap._kernels.header import structure
from tensorextrap._shards import Shards
from tests.kernels.test_fused import needs_emulation
from tests.problems import randn

pytestmark = needs_emulation
CPU = torch.device("cpu")


@pytest.fixture
def emulated(monkeypatch):
    monkeypatch.setattr(choice, "KERNELS", "cuda-host")


@pytest.fixture
def unchecked(emulated, monkeypatch):
    monkeypatch.setattr(check, "_passed", {})


def window_for(x, depth=3, kind=CudaWindow, shards=None):
    mixing, eps = Mixing(depth, adaptive=True), torch.finfo(x.dtype).eps
    return kind(x, *x.shape, mixing, Stopping(), eps, shards or Shards())


def run(rates, steps, depth=3, shift=1.0, **settings):
    x = torch.zeros_like(rates)
    window = window_for(x, depth, **settings)
    for _ in range(steps):
        x = window.step(rates * x + shift)
    return x


def slow_rates(batch, n, dtype=torch.float64):
    return 0.99 * randn(batch, n, dtype=dtype).cos()


class OneShard(Shards):
    def __bool__(self):
        return True


class Recorder(TorchDispatchMode):
    """Like a CUDA graph, it keeps operations and launches with their arguments, and runs none."""

    def __init__(self):
        super().__init__()
        self.nodes, self.names = [], []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.names.append(operation.__name__)
        if operation.is_view or "empty" in operation.__name__:
            return operation(*args, **(kwargs or {}))
        self.nodes.append(lambda: operation(*args, **(kwargs or {})))
        return (kwargs or {}).get("out", args[0])

    @contextmanager
    def capture(self, module):
        def record(launch, parameters):
            call = ctypes.POINTER(structure(launches.Call)).from_address(parameters).contents
            kept = ctypes.pointer(type(call).from_buffer_copy(call))
            self.nodes.append(lambda: module.launch(launch, ctypes.addressof(kept)))
            self.names.append(launch.kernel)

        with mock.patch.multiple(module, launch=record, is_capturing=lambda: True), self:
            yield


@pytest.mark.parametrize(("n", "kernels"), [(9, "step"), (1100, "measure plan move")])
def test_a_step_is_its_result_and_its_launches(n, kernels):
    x = torch.ones(2, n, dtype=torch.float64)
    window, graph = window_for(x), Recorder()
    window.step(x)
    with graph.capture(load(CPU, x.dtype)):
        window.step(x)
    assert graph.names == ["empty.memory_format", *(f"tx_{name}" for name in kernels.split())]


@pytest.mark.parametrize("n", [0, 1, 16, 1024, 2049, 4_000_000, 2**33])
@pytest.mark.parametrize("depth", [0, 5, 200, 5000])
def test_every_launch_is_within_the_limits_of_a_device(n, depth):
    for batch, itemsize, sharded in [(1, 4, False), (1, 8, True), (10**7 // (n + 1) + 1, 4, True)]:
        schedule = launches.schedule(batch, n, depth, itemsize, sharded)
        assert len(schedule.measuring + schedule.advancing) <= 4
        for launch in schedule.measuring + schedule.advancing:
            assert 0 < launch.blocks < 2**31
            assert launch.threads in (64, 128, 256)
            assert launch.team == launch.threads or launch.team <= 32
            assert launch.shared_bytes <= 48 * 1024
        assert schedule.advancing[-1].blocks * schedule.advancing[-1].threads >= batch * n / 8


@pytest.mark.parametrize(
    ("method", "n", "replays"),
    [("auto", 30, 7), (tx.Anderson(3), 30, 8), (tx.Anderson(3), 1100, 5)],
)
def test_one_captured_step_can_be_replayed(method, n, replays, emulated):
    rates, one = slow_rates(2, n), torch.ones((), dtype=torch.float64)
    eager, graphed, resumed = (tx.Accelerator(method, 1) for _ in range(3))
    expected = torch.zeros_like(rates)
    for _ in range(replays + 2):
        expected = eager.step(expected, torch.addcmul(one, rates, expected))

    x, fx, graph = torch.zeros_like(rates), torch.ones_like(rates), Recorder()
    x.copy_(graphed.step(x, fx))
    with graph.capture(load(CPU, x.dtype)):
        x.copy_(graphed.step(x, torch.addcmul(one, rates, x, out=fx)))
    for _ in range(replays):
        for node in graph.nodes:
            node()
    resumed.load_state_dict(graphed.state_dict())
    for accelerator in (graphed, resumed):
        assert torch.equal(accelerator.step(x, torch.addcmul(one, rates, x)), expected)
    assert_close(resumed.state_dict()["history"], eager.state_dict()["history"], rtol=0, atol=0)


@pytest.mark.parametrize(
    ("batch", "n", "depth"), [(70, 1, 1), (9, 13, 12), (3, 100, 30), (2, 500, 4), (2, 5200, 3)]
)
def test_no_order_of_threads_or_blocks_changes_a_bit(batch, n, depth):
    rates = slow_rates(batch, n)
    first = run(rates, depth + 3, depth)
    assert torch.equal(first, run(rates, depth + 3, depth))  # each launch has a new seed
    assert torch.equal(first[-1:], run(rates[-1:], depth + 3, depth))
    assert_close(first, run(rates, depth + 3, depth, kind=PortableWindow), rtol=1e-4, atol=0)


def test_the_shuffled_order_exposes_a_missing_barrier(monkeypatch):
    files = sources.sources(torch.float64)
    files["team.h"] = files["team.h"].replace(b"count);\n        sync();", b"count);")
    monkeypatch.setattr(host, "sources", lambda dtype: files)
    racing = host.HostModule(torch.float64)
    monkeypatch.setattr("tensorextrap._kernels.cuda.window.load", lambda device, dtype: racing)
    rates = slow_rates(2, 500)
    assert not torch.equal(run(rates, 7), run(rates, 7))


def test_a_factor_too_large_for_shared_memory_gives_the_same_steps():
    assert launches.schedule(2, 60, 32, 8, False).factor_words
    rates = torch.linspace(-0.99, 0.99, 60, dtype=torch.float64).expand(2, 60)
    assert_close(run(rates, 35, 32), run(rates, 35, 32, kind=PortableWindow), rtol=1e-6, atol=0)


@pytest.mark.parametrize("n", [10, 2100])
def test_the_path_of_a_shard_gives_the_same_steps(n):
    rates = slow_rates(2, n)
    assert_close(run(rates, 6, shards=OneShard()), run(rates, 6), rtol=1e-9, atol=0)


@pytest.mark.parametrize(("dtype", "power"), [(torch.float32, 90), (torch.float64, 900)])
def test_units_change_nothing_across_tiles(dtype, power):
    rates = slow_rates(1, 2100, dtype)
    expected = run(rates, 5)
    for unit in (2.0**power, 2.0**-power):
        assert_close(run(rates, 5, shift=unit) / unit, expected)


def test_a_tile_whose_residual_stands_still_counts_in_every_sum():
    rates = slow_rates(1, 2100)
    rates[:, :1024] = 1
    shift = torch.where(rates == 1, 2.0**-6, 1).double()
    fused, portable = (run(rates, 6, shift=shift, kind=k) for k in (CudaWindow, PortableWindow))
    assert_close(fused, portable)


def test_a_nan_in_one_tile_is_seen_in_every_norm():
    for norm in (1, 2, math.inf):
        x = torch.zeros(2, 1100, dtype=torch.float64)
        window = CudaWindow(x, 2, 1100, Mixing(), Stopping(norm=norm), 1e-16, Shards())
        window.step(x.index_put((torch.tensor(0), torch.tensor(1050)), x.new_tensor(math.nan)))
        assert window.field("latest").isnan().tolist() == [True, False]


def test_a_copy_goes_on_by_itself():
    rates = slow_rates(2, 9)
    window = window_for(x := torch.zeros_like(rates))
    for _ in range(3):
        x = window.step(rates * x + 1)
    twin = copy.deepcopy(window)
    assert torch.equal(window.step(rates * x + 1), twin.step(rates * x + 1))


@pytest.mark.parametrize(
    ("dtype", "method", "fused"),
    [
        (torch.float16, "auto", True),
        (torch.bfloat16, "anderson", True),
        (torch.complex64, "auto", True),
        (torch.complex64, "anderson", False),
    ],
)
def test_half_and_complex_states_are_served_as_on_the_cpu(dtype, method, fused, emulated):
    module = load(CPU, torch.float32)
    check.is_cuda_fused(torch.zeros(1))
    before = module.seed
    solution = tx.fixed_point(torch.cos, torch.zeros(3, dtype=dtype), method)
    assert module.seed - before == solution.evals * fused
    assert (solution.x - 0.739085).abs().max() < 0.02


def test_the_check_ignores_the_modes_of_its_caller(unchecked):
    x = torch.zeros(2, 3)
    with torch.inference_mode(), torch.autocast("cpu"), Recorder() as seen:
        assert check.is_cuda_fused(x)
    assert seen.names == []


def wrong_answers(self, launch, parameters, real=host.HostModule.launch):
    ctypes.POINTER(structure(launches.Call)).from_address(parameters)[0].job.constants.ridge = 1e13
    real(self, launch, parameters)


def too_few_threads(self, launch, parameters, real=host.HostModule.launch):
    real(self, launch._replace(threads=3), parameters)


@pytest.mark.parametrize(
    ("launch", "cause"), [(wrong_answers, "steps differ"), (too_few_threads, "never come")]
)
def test_faulty_kernels_warn_once_and_give_way(launch, cause, unchecked, monkeypatch, cli):
    monkeypatch.setattr(host.HostModule, "launch", launch)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        for dtype in (torch.float32, torch.float32, torch.float64):
            x = tx.fixed_point(torch.cos, torch.zeros(2, dtype=dtype)).x
            assert (x - 0.739085).abs().max() < 1e-4
    assert [cause in str(warning.message) for warning in seen] == [True]
    outcome = cli("info", "--check")
    assert outcome.code == 1
    assert cause in outcome.out


def test_a_failed_compilation_is_named(unchecked, monkeypatch):
    monkeypatch.setenv("CXXFLAGS", "--no-such-flag")
    monkeypatch.setattr("tensorextrap._kernels.cuda.window.load", load.__wrapped__)
    with pytest.warns(RuntimeWarning, match="no-such-flag"):
        assert type(window_for(torch.zeros(1, 2), kind=make_window)) is PortableWindow


def test_info_names_and_checks_the_emulation(emulated, monkeypatch, cli):
    monkeypatch.setattr("tensorextrap._cli.commands.info._BATCH", 1)
    outcome = cli("info", "--check")
    assert outcome.code == 0
    assert "cuda-host" in outcome.out
    assert outcome.out.count("passed") == 2


def test_the_cache_survives_damage_and_a_folder_that_cannot_be_written(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    build = mock.Mock(return_value=b"image")
    assert [sources.cached("key", build) for _ in range(2)] == [b"image"] * 2
    assert build.call_count == 1
    (stored,) = (tmp_path / "tensorextrap").iterdir()
    stored.write_bytes(stored.read_bytes()[:-1])
    assert sources.cached("key", build) == b"image"
    assert sources.cached("another key", lambda: b"other") == b"other"
    monkeypatch.setenv("XDG_CACHE_HOME", str(stored))
    assert sources.cached("key", build) == b"image"
    assert build.call_count == 3
