"""Sharded states on three real processes, of which one holds nothing."""

import math
import os
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

import tensorextrap as tx
from tensorextrap._kernels import Mixing, Stopping, choice, make_window
from tensorextrap._shards import Shards
from tests.problems import randn
from tests.ranks import run_ranks

SHARDS = [slice(0, 11), slice(11, 40), slice(40, 40)]
METHODS = ["auto", "plain", "anderson", "rre", "mpe", "mmpe", "tea", "bl-rre", "vea", "stea1"]
METHODS += ["s-beta", "epsilon"]
WINDOWS = ["block", "guarded block", "diverging", "norm 1", "norm inf", "recycled"]


def problem(rows=slice(None), scale=1.0, dtype=torch.float64):
    rates = 0.8 * randn(2, 40, 2).cos()[:, rows]
    shift = randn(2, 40, 2, seed=1, dtype=dtype)[:, rows]
    return lambda x: rates * x + scale * shift, torch.zeros_like(shift)


def outcome(f, x0, method="auto", **options):
    solution = tx.fixed_point(f, x0, method, batch_dims=1, on_failure="ignore", **options)
    x = solution.x.full_tensor() if hasattr(solution.x, "full_tensor") else solution.x
    status = list(map(str, solution.status))
    return {"x": x, "residual": solution.residual, "evals": solution.evals, "status": status}


def cases(rows, **options):
    results = {name: outcome(*problem(rows), name, max_evals=14, **options) for name in METHODS}
    results["converged"] = outcome(*problem(rows), **options)
    results["tiny"] = outcome(*problem(rows, 1e-200), "plain", **options)
    results["huge"] = outcome(*problem(rows, 1e200), "plain", **options)
    results["complex"] = outcome(*problem(rows, dtype=torch.complex128), "anderson", **options)
    with mock.patch.object(choice, "KERNELS", "portable"):
        results["portable"] = outcome(*problem(rows), **options)
    f, x0 = problem(rows)
    results["block"] = outcome(f, x0, tx.Anderson(3, algebra=tx.Block()), max_evals=9, **options)
    results["guarded block"] = outcome(f, x0, tx.Auto(algebra=tx.Block()), max_evals=14, **options)
    results["diverging"] = outcome(lambda x: f(x) - 3 * x, x0, **options)
    for norm in (1, math.inf):
        results[f"norm {norm}"] = outcome(f, x0, norm=norm, rtol=1e-5, **options)
    space = tx.Subspace()
    for factor in (1, 1.01):
        results["recycled"] = outcome(
            lambda x, k=factor: k * f(x), x0, recycle=space, rtol=1e-6, **options
        )
    f, x = problem(rows)
    accelerator = tx.Accelerator(batch_dims=1, **options)
    for _ in range(9):
        x = accelerator.step(x, f(x))
    return results | {"accelerator": {"x": x}}


def worker(rank, world):
    from torch.distributed.tensor import DeviceMesh, Shard, distribute_tensor

    group, (f, x0) = dist.group.WORLD, problem(SHARDS[rank])
    results = cases(SHARDS[rank], group=group)

    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce:
        outcome(f, x0, tx.Anderson(5), max_evals=10, group=group)
    results["traffic"] = [call.args[0].numel() for call in reduce.call_args_list]
    accelerator = tx.Accelerator(group=group)
    accelerator.step(x0, f(x0))
    results["window"] = type(accelerator._stepper.window).__name__

    poison = torch.tensor([math.nan if rank == 1 else 0, 0]).view(2, 1, 1)
    results["nan"] = outcome(lambda x: f(x) + poison, x0, group=group)
    results["callback"] = outcome(f, x0, callback=lambda p: p.evals == 3 + rank, group=group)

    mesh = DeviceMesh("cpu", list(range(world)))
    rates, shift = 0.8 * randn(2, 40, 2).cos(), randn(2, 40, 2, seed=1)
    rates, shift = (distribute_tensor(t, mesh, [Shard(1)]) for t in (rates, shift))
    results["dtensor"] = outcome(lambda x: rates * x + shift, torch.zeros_like(shift))

    def die(progress):
        if rank == 2 and progress.evals == 3:
            os._exit(0)

    try:
        outcome(f, x0, callback=die, group=group)
    except RuntimeError:
        results["error"] = True
    return results


@pytest.fixture(scope="module")
def ranks():
    return run_ranks(worker, world=3, may_die=[2], timeout=300)[:2]


@pytest.fixture(scope="module")
def alone():
    return cases(slice(None))


@pytest.mark.parametrize(
    "case", [*METHODS, *WINDOWS, "converged", "tiny", "huge", "complex", "portable", "accelerator"]
)
def test_shards_match_one_process(case, ranks, alone):
    first, second, whole = ranks[0][case], ranks[1][case], alone[case]
    unit = whole["x"].abs().max()
    assert_close(torch.cat([first["x"], second["x"]], 1) / unit, whole["x"] / unit)
    assert first.get("evals") == second.get("evals") == whole.get("evals")
    if "residual" in whole:
        assert torch.equal(first["residual"], second["residual"])
        assert_close(first["residual"], whole["residual"], rtol=1e-3, atol=0)


def test_a_dtensor_needs_no_group(ranks, alone):
    assert_close(ranks[0]["dtensor"]["x"], alone["converged"]["x"])
    assert ranks[0]["dtensor"]["evals"] == alone["converged"]["evals"]


def test_an_anderson_step_is_one_small_all_reduce_between_fused_passes(ranks):
    assert ranks[0]["traffic"][1:] == ranks[1]["traffic"][1:] == [2 * (12 + 3 * 5)] * 10
    window = make_window(torch.zeros(1), 1, 1, Mixing(), Stopping(), 1e-7, Shards())
    assert ranks[0]["window"] == type(window).__name__


def test_ranks_stop_together(ranks):
    for result in ranks:
        assert result["nan"]["status"] == ["not_finite", "converged"]
        assert result["callback"]["evals"] == 3


def test_a_dead_rank_is_an_error_for_the_others(ranks):
    assert [result["error"] for result in ranks] == [True, True]
