import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tensorextrap as tx
from tensorextrap._kernels import window
from tensorextrap._kernels.products import norm
from tensorextrap._state import Layout
from tests.problems import randn


class Allocations(TorchDispatchMode):
    """The sizes of the tensors that operations return in new storage."""

    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))

        def storages(tree):
            found = (t.untyped_storage() for t in tree_leaves(tree) if torch.is_tensor(t))
            return {storage.data_ptr(): storage.nbytes() for storage in found}

        old = storages((args, kwargs))
        self.sizes += [size for address, size in storages(result).items() if address not in old]
        return result


@pytest.mark.parametrize("method", ["auto", tx.Anderson(12)])
def test_a_step_allocates_nothing_of_history_size(method, kernels):
    rates, x = randn(2, 70_000).cos(), torch.zeros(2, 70_000).double()
    accelerator = tx.Accelerator(method, batch_dims=1)
    for _ in range(15):
        x = accelerator.step(x, rates * x + 1)
    fx = rates * x + 1
    with Allocations() as allocations:
        accelerator.step(x, fx)
    assert max(allocations.sizes) == x.nbytes
    assert sum(allocations.sizes) < 2.5 * x.nbytes


@pytest.mark.parametrize("shape", [(1, 10), (1, 10**5), (10**4, 200), (64, 10**4), (1, 10**8)])
def test_the_default_keeps_its_memory_bound(shape):
    layout = Layout(torch.empty(shape, device="meta"), batch_dims=1)
    depth = tx.Accelerator().method._mixing(layout).depth
    assert 5 <= depth <= 200
    assert depth == 5 or shape[0] * (2 * depth * 4 * shape[1] + 8 * depth**2) <= 128 * 2**20


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_long_single_precision_norms_are_accurate(scale):
    vectors = torch.full((1, 3_000_000), 0.1 * scale)
    assert float(norm(vectors)[0]) == pytest.approx(float(vectors.double().norm()), rel=2e-5, abs=0)


@pytest.mark.parametrize("method", ["auto", "plain", tx.Anderson(3, interval=2), "rre"])
def test_no_result_or_checkpoint_depends_on_uninitialised_memory(method, kernels, monkeypatch):
    def run(filling):
        def allocate(shape, dtype, device):
            return torch.full(shape, filling, dtype=dtype, device=device)

        monkeypatch.setattr(window, "allocate", allocate)
        accelerator, x, trail = tx.Accelerator(method, batch_dims=1), 9 * randn(20, 6), []
        for _ in range(30):
            x = accelerator.step(x, x - (x.roll(1, 1) / 9 + x).atan())
            trail.append((x, accelerator.state_dict()["history"]))
        return trail

    torch.testing.assert_close(run(torch.nan), run(0.0), rtol=0, atol=0)
