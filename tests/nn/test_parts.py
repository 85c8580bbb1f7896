"""Cells built from the parts of torch.nn: every gradient against that of unrolling."""

import copy
import random

import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, stack_module_state, vmap
from torch.nn.utils import parametrizations, parametrize
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import tensorextrap as tx
from tests.nn.test_layer import seeded, unrolled  # noqa: F401

WIDTH, SHAPE = 4, (3, 4, 4)  # samples, tokens, features


class Part(nn.Module):
    def __init__(self, call, *modules):
        super().__init__()
        self.call, self.inner = call, nn.ModuleList(modules)

    def forward(self, z):
        return self.call(z, *self.inner)


def linear():
    return nn.Linear(WIDTH, WIDTH)


def tied():
    first, second = linear(), linear()
    second.weight = first.weight
    return nn.Sequential(first, nn.Tanh(), second)


def by_token(make):
    return Part(lambda z, m: m(z.flatten(0, 1), z.flatten(0, 1).cos()).view_as(z), make(4, 4))


def recurrent(make):
    return Part(lambda z, m: m(z)[0], make(WIDTH, WIDTH, batch_first=True))


PARTS = {
    "attention": lambda: Part(
        lambda z, m: m(z, z, z, need_weights=False)[0],
        nn.MultiheadAttention(WIDTH, 2, batch_first=True),
    ),
    "encoder": lambda: nn.TransformerEncoderLayer(WIDTH, 2, 8, 0.0, "gelu", batch_first=True),
    "rnn cell": lambda: by_token(nn.RNNCell),
    "gru cell": lambda: by_token(nn.GRUCell),
    "gru": lambda: recurrent(nn.GRU),
    "lstm": lambda: recurrent(nn.LSTM),
    "embedding": lambda: Part(lambda z, m: z * m(torch.tensor([0, 2, 2, 1])), nn.Embedding(3, 4)),
    "convolution": lambda: nn.Conv1d(4, 4, 3, padding=1),
    "batch norm": lambda: nn.BatchNorm1d(4),
    "instance norm": lambda: nn.InstanceNorm1d(4, 0.1, affine=True, track_running_stats=True),
    "group norm": lambda: nn.GroupNorm(2, 4),
    "layer norm": lambda: nn.LayerNorm(WIDTH, 0.1),
    "rms norm": lambda: nn.RMSNorm(WIDTH, 0.1),
    "weight norm": lambda: parametrizations.weight_norm(linear()),
    "spectral norm": lambda: parametrizations.spectral_norm(linear()).eval(),
    "orthogonal": lambda: parametrizations.orthogonal(linear()),
    "tied weights": tied,
    "lazy linear": lambda: nn.LazyLinear(WIDTH),
    "lazy batch norm": nn.LazyBatchNorm1d,
}
USES = {
    "plain": lambda z, m, x: m(z + x),
    "late": lambda z, m, x: m(z + x) if z.any() else z,
    "checkpointed": lambda z, m, x: checkpoint(m, z + x, use_reentrant=False),
    "twice": lambda z, m, x: m(m(z + x) + x),
}


class Cell(nn.Module):
    def __init__(self, *choices):
        super().__init__()
        self.outer, self.uses = linear(), [USES[use] for _, use in choices]
        self.parts = nn.ModuleList(PARTS[part]() for part, _ in choices)

    def forward(self, z, x):
        total = sum(use(z, part, x) for use, part in zip(self.uses, self.parts, strict=True))
        return torch.tanh(x + 0.1 * self.outer(z) + 0.05 * total)


def compare(cell, run):
    x = torch.randn(SHAPE, dtype=torch.float64, requires_grad=True)
    z = run(torch.zeros_like(x), x)
    inputs = [x, *cell.parameters()]
    ours = torch.autograd.grad(z.sin().sum(), inputs)
    assert_close(ours, torch.autograd.grad(unrolled(cell, x, 20).sin().sum(), inputs))


@pytest.mark.parametrize("use", ["late", "checkpointed"])
@pytest.mark.parametrize("part", PARTS)
def test_each_part(part, use):
    cell = Cell((part, use)).double()
    compare(cell, tx.nn.FixedPoint(cell))


@pytest.mark.parametrize("seed", range(8))
def test_random_cells(seed):
    draw = random.Random(seed).choice
    cell = Cell(*[(draw(list(PARTS)), draw(list(USES))) for _ in range(3)]).double()
    compare(cell, tx.nn.FixedPoint(cell.train(seed % 2 == 0)))


@pytest.mark.parametrize("use", USES)
def test_parametrised_weights_that_the_layer_cannot_see(use):
    cell = Cell(("weight norm", use)).double()
    compare(cell, tx.nn.FixedPoint(lambda z, x: cell(z, x)))
    if use != "checkpointed":  # which torch itself cannot do under the cache
        solve = parametrize.cached()(lambda z, x: tx.fixed_point(cell, z, args=(x,)).x)
        compare(cell, solve)


def test_a_checkpoint_around_the_layer_repeats_the_solve_twice_at_most():
    cell, solves = Cell(("weight norm", "plain")).double(), []
    layer = tx.nn.FixedPoint(cell)
    layer.register_forward_pre_hook(lambda *_: solves.append(1))
    compare(cell, lambda z, x: checkpoint(layer, z, x, use_reentrant=False))
    assert len(solves) <= 3 < layer.backward_stats.evals


@pytest.mark.parametrize("part", ["attention", "encoder", "lstm", "batch norm", "orthogonal"])
def test_the_penalty_has_a_gradient(part):
    layer, x = tx.nn.FixedPoint(Cell((part, "plain"))), torch.randn(SHAPE)
    layer.jacobian_penalty(layer(0 * x, x).detach(), x).backward()
    assert sum(p.grad.norm() for p in layer.cell.parts.parameters() if p.grad is not None) > 0


def test_lazy_modules_are_set_up_as_by_one_call():
    cell, twin = (Cell(("lazy linear", "plain"), ("lazy batch norm", "plain")) for _ in range(2))
    twin.outer, x, state = cell.outer, torch.randn(SHAPE), torch.get_rng_state()
    z = tx.nn.FixedPoint(cell)(0 * x, x)
    following = torch.rand(3)
    torch.set_rng_state(state)
    twin(z, x)
    assert torch.equal(torch.rand(3), following)
    assert_close(cell.state_dict(), twin.state_dict())


@pytest.mark.parametrize("use", ["late", "checkpointed"])
@pytest.mark.parametrize("normalise", [parametrizations.spectral_norm, nn.utils.spectral_norm])
def test_buffers_move_on_once_in_a_training_step(normalise, use):
    cell, x = Cell(("convolution", use), ("batch norm", use)).double(), torch.randn(SHAPE).double()
    normalise(cell.parts[0])
    for weight in cell.parts[0].parameters():
        nn.init.normal_(weight, std=0.3)  # the power method is now far from its limit
    twin, layer = copy.deepcopy(cell), tx.nn.FixedPoint(cell)
    z = layer(0 * x, x)
    ours = torch.autograd.grad(z.sin().sum(), list(cell.parameters()))
    assert_close(twin(z, x), z)
    assert_close(cell.state_dict(), twin.state_dict())
    assert all(module.training for module in cell.modules())
    twin.parts[0].eval()
    truth = torch.autograd.grad(unrolled(twin, x, 20).sin().sum(), list(twin.parameters()))
    assert_close(ours, truth)


def test_a_backward_pass_that_raises_leaves_the_cell_training():
    cell, x = Cell(("spectral norm", "plain")).train(), torch.randn(SHAPE)
    layer = tx.nn.FixedPoint(cell, backward=tx.Implicit(max_evals=1, on_failure="raise"))
    with pytest.raises(tx.ConvergenceError):
        layer(0 * x, x).sum().backward()
    assert all(module.training for module in cell.modules())


@pytest.mark.parametrize("part", ["layer norm", "spectral norm", "convolution", "embedding"])
def test_per_sample_gradients(part):
    cell, x = Cell((part, "plain")).double(), torch.randn(SHAPE).double()
    layer = tx.nn.FixedPoint(cell)

    def loss(weights, x):
        return functional_call(layer, weights, (0 * x[None], x[None])).sin().sum()

    ours = vmap(grad(loss), (None, 0))(dict(layer.named_parameters()), x)
    assert layer.stats.converged.tolist() == layer.backward_stats.converged.tolist() == [[True]] * 3
    for i in range(len(x)):
        truth = torch.autograd.grad(unrolled(cell, x[i, None], 20).sin().sum(), cell.parameters())
        assert_close([each[i] for each in ours.values()], list(truth))


def test_an_ensemble_with_batch_norm_and_a_penalty():
    layers = [tx.nn.FixedPoint(Cell(("batch norm", "plain"))).double() for _ in range(2)]
    state, x = stack_module_state(layers), torch.randn(SHAPE).double()
    ours = vmap(lambda state: functional_call(layers[0], state, (0 * x, x)))(state)
    assert_close(ours, torch.stack([layer(0 * x, x) for layer in layers]))
    assert_close(state[1], stack_module_state(layers)[1])
    halving = tx.nn.FixedPoint(lambda z, rate: rate * z)
    assert grad(lambda rate: halving.jacobian_penalty(x, rate))(torch.tensor(0.5)) == 1


@pytest.mark.parametrize("randomness", ["same", "different"])
def test_dropout_under_vmap(randomness):
    layer = tx.nn.FixedPoint(lambda z, x: nn.functional.dropout(z / 4 + x))

    def solve(x):
        z = layer(torch.zeros_like(x), x)
        return z.sum(), z

    slopes, z = vmap(grad(solve, has_aux=True), randomness=randomness)(torch.ones(2, 1, 40))
    assert_close(slopes, z)
    assert z.unique().tolist() == pytest.approx([0, 4])
    assert torch.equal(z[0], z[1]) == (randomness == "same")
