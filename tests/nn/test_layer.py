import copy
import gc
import io

import pytest
import torch
from torch import nn

import tensorextrap as tx


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


class Cell(nn.Module):
    def __init__(self, extra=None, width=6):
        super().__init__()
        self.linear, self.extra = nn.Linear(width, width), extra or nn.Identity()

    def forward(self, z, x, gain=0.5):
        return torch.tanh(gain * self.extra(self.linear(z) + x))


def unrolled(cell, x, steps=60):
    z = torch.zeros_like(x)
    for _ in range(steps):
        z = cell(z, x)
    return z


def assert_same_gradients(z, reference, inputs, **tolerances):
    ours, truth = (torch.autograd.grad(y.float().sin().sum(), inputs) for y in (z, reference))
    torch.testing.assert_close(ours, truth, **{"rtol": 1e-3, "atol": 1e-4} | tolerances)


@pytest.fixture
def x(device):
    return torch.randn(8, 6, device=device, requires_grad=True)


@pytest.mark.parametrize("training", [False, True])
def test_it_matches_a_long_unrolled_network(training, x):
    layer = tx.nn.FixedPoint(Cell()).to(x.device).train(training)
    z = layer(torch.zeros_like(x), x)
    assert_same_gradients(z, unrolled(layer.cell, x), [x, *layer.parameters()])
    for stats in (layer.stats, layer.backward_stats):
        assert stats.converged.tolist() == [True] * 8
        assert 1 < stats.evals < 20
        assert stats.x is None


def test_modes_without_a_graph_give_the_same_bits_and_leave_no_trace(x):
    layer = tx.nn.FixedPoint(Cell()).to(x.device)
    outputs = []
    for mode in (torch.inference_mode, torch.no_grad, torch.enable_grad):
        with mode():
            outputs.append(layer(torch.zeros_like(x), x, gain=0.7))
    assert [z.requires_grad for z in outputs] == [False, False, True]
    assert all(torch.equal(z, outputs[0]) for z in outputs)
    outputs[-1].relu_().sum().backward()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("promote", [False, True])
def test_autocast(dtype, promote, x):
    """The cell returns half precision, or single precision that has been through it."""
    layer = tx.nn.FixedPoint(Cell()).to(x.device)
    with torch.autocast(x.device.type, dtype):
        z = layer(torch.zeros_like(x), x if promote else x.to(dtype))
    assert z.dtype == torch.float32
    assert_same_gradients(
        z, unrolled(layer.cell, x), [x, *layer.parameters()], rtol=0.05, atol=0.05
    )


def test_copies_and_checkpoints_after_a_training_step(x):
    layer, z0 = tx.nn.FixedPoint(Cell(), method=tx.Anderson(3)).to(x.device), torch.zeros_like(x)
    z = layer(z0, x)
    z.sum().backward()
    twin, fresh, file = (
        copy.deepcopy(layer),
        tx.nn.FixedPoint(Cell(), **layer.options),
        io.BytesIO(),
    )
    torch.save(layer.state_dict(), file)
    fresh.to(x.device).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    torch.save(layer, io.BytesIO())
    nn.init.zeros_(layer.cell.linear.weight)
    assert list(layer.state_dict()) == ["cell.linear.weight", "cell.linear.bias"]
    assert torch.equal(twin(z0, x), z)
    assert torch.equal(fresh(z0, x), z)
    assert "Anderson(depth=3" in repr(layer)


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.filterwarnings("ignore:`torch.jit.script", "ignore:The .grad attribute of a Tensor")
def test_compiled(whole, x):
    torch.compiler.reset()
    cell = Cell(nn.Sequential(nn.Tanh(), nn.LayerNorm(6), nn.Sigmoid())).to(x.device)
    compiled = cell if whole else torch.compile(cell, backend="aot_eager")
    # An ordinary use lets the compiler overwrite what the backward pass saves.
    compiled(2 * x, x).sum().backward()
    layer = tx.nn.FixedPoint(compiled)
    model = torch.compile(layer, backend="aot_eager") if whole else layer
    for _ in range(2):
        z = model(torch.zeros_like(x), x)
        assert_same_gradients(z, unrolled(cell, x), [x, *cell.parameters()])
    layer.jacobian_penalty(model(torch.zeros_like(x), x), x).backward()


def test_functional_call_has_two_derivatives():
    layer, x = tx.nn.FixedPoint(Cell(width=2), rtol=1e-13).double(), torch.randn(2, 2).double()

    def solve(weight):
        return torch.func.functional_call(layer, {"cell.linear.weight": weight}, (0 * x, x))

    assert torch.autograd.gradgradcheck(solve, torch.randn(2, 2).double().requires_grad_())


def test_dropout_keeps_one_mask_for_each_solve(x):
    layer = tx.nn.FixedPoint(Cell(nn.Dropout(0.4))).to(x.device)
    first, z = layer(torch.zeros_like(x), x), layer(torch.zeros_like(x), x)
    assert not torch.equal(first == 0, z == 0)
    mask = (z != 0) / 0.6
    reference = unrolled(lambda z, x: torch.tanh(0.5 * mask * (layer.cell.linear(z) + x)), x)
    assert_same_gradients(z, reference, [x, *layer.parameters()])


def test_batch_norm_is_updated_once_at_the_solution(x):
    layer = tx.nn.FixedPoint(Cell(nn.BatchNorm1d(6))).to(x.device)
    twin, norm = copy.deepcopy(layer.cell), layer.cell.extra
    z = layer(torch.zeros_like(x), x)
    layer.jacobian_penalty(z, x)
    assert norm.num_batches_tracked == 1
    torch.testing.assert_close(norm.running_mean, 0.1 * (twin.linear(z) + x).mean(0))
    assert_same_gradients(z, unrolled(twin, x), [x])
    assert layer.stats.converged.shape == ()
    layer.eval()(torch.zeros_like(x), x)
    assert layer.stats.converged.shape == (8,)


def test_sync_batch_norm_is_refused(x):
    with pytest.raises(ValueError, match="SyncBatchNorm"):
        tx.nn.FixedPoint(Cell(nn.SyncBatchNorm(6)))(x, x)


def test_spectral_norm_takes_one_power_step(x):
    cell = Cell().to(x.device)
    nn.utils.parametrizations.spectral_norm(cell.linear)
    nn.init.normal_(cell.linear.parametrizations.weight.original)
    twin = copy.deepcopy(cell)
    z = tx.nn.FixedPoint(cell)(torch.zeros_like(x), x)
    with nn.utils.parametrize.cached():
        assert_same_gradients(z, unrolled(twin, x), [x])


def test_a_function_with_a_tuple_state_and_aux(x):
    layer = tx.nn.FixedPoint(lambda z, x: ((z[1] / 2 + x, z[0]), z[0] + z[1]), has_aux=True)
    z, total = layer((torch.zeros_like(x), torch.zeros_like(x)), x)
    assert_same_gradients(total, 4 * x, [x], atol=1e-2)
    assert layer.jacobian_penalty(z, x).item() == pytest.approx((1 + 1 / 4) / 2)


def test_the_jacobian_penalty_and_its_gradient_are_unbiased():
    layer, x = tx.nn.FixedPoint(Cell()), torch.randn(1, 6)
    z = layer(torch.zeros_like(x), x)
    exact = torch.autograd.functional.jacobian(lambda z: layer.cell(z, x), z, create_graph=True)
    many = z.expand(20000, 6)
    estimate, exact = layer.jacobian_penalty(many, x, probes=2), exact.square().sum() / 6
    assert estimate.item() == pytest.approx(exact.item(), rel=0.02)
    weight = layer.cell.linear.weight
    ours, truth = (torch.autograd.grad(p, weight, retain_graph=True)[0] for p in (estimate, exact))
    assert (ours - truth).norm() < 0.03 * truth.norm()
    with torch.no_grad():
        assert not layer.jacobian_penalty(z, x).requires_grad


def test_many_training_steps_leave_nothing_behind():
    layer, x = tx.nn.FixedPoint(Cell(), rtol=0.1), torch.randn(2, 6)
    optimizer = torch.optim.SGD(layer.parameters(), 0.01)

    def train(steps):
        for _ in range(steps):
            optimizer.zero_grad()
            layer(torch.zeros_like(x), x).square().sum().backward()
            optimizer.step()
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    train(1)
    gc.collect()
    gc.disable()  # a cycle would hold a device's memory until the collector happened to run
    try:
        assert train(5) == train(200)
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("options", "error", "word"),
    [
        ({"max_iter": 3}, TypeError, "max_evals"),
        ({"method": "newton"}, ValueError, "newton"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"backward": "exact"}, ValueError, "backward"),
    ],
)
def test_wrong_options_are_named_at_once(options, error, word):
    with pytest.raises(error, match=word):
        tx.nn.FixedPoint(Cell(), **options)
