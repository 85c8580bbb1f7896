"""A model that holds the layer, compiled as one graph and exported."""

import io

import pytest
import torch
from torch import nn
from torch._dynamo.backends.common import aot_autograd
from torch._functorch.compilers import nop
from torch.export import Dim, export
from torch.fx.passes.fake_tensor_prop import FakeTensorProp
from torch.nn.utils.parametrizations import spectral_norm
from torch.testing import assert_close

import tensorextrap as tx
from tensorextrap._implicit import operators
from tests.nn.test_layer import Cell, seeded  # noqa: F401

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore:The .grad attribute of a Tensor", "ignore::FutureWarning"
)


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


class Model(nn.Module):
    def __init__(self, cell=None, **options):
        super().__init__()
        self.embed, self.layer = nn.Linear(3, 6), tx.nn.FixedPoint(cell or Cell(), **options)

    def forward(self, x):
        x = self.embed(x)
        return self.layer(torch.zeros_like(x), x, gain=0.9)


def gradients(model, x):
    return torch.autograd.grad(model(x).sin().sum(), list(model.parameters()))


@pytest.mark.parametrize("backward", ["implicit", tx.Unrolled(2, damping=0.5)])
def test_one_graph_gives_the_eager_result_and_gradients(backward):
    model = Model(backward=backward)
    compiled = torch.compile(model, fullgraph=True, backend="eager", dynamic=True)
    for x in (torch.randn(5, 3), torch.randn(7, 3)):
        assert torch.equal(compiled(x), model(x))
        assert_close(gradients(model, x), gradients(compiled, x))
        assert model.layer.stats.converged.tolist() == [True] * len(x)
    assert not operators._running.solves


def test_a_backward_graph_with_a_loop_donates_no_buffer():
    """Inductor would overwrite them in the loop. `benchmarks/shipping.py` runs Inductor itself."""
    donated = []

    def compile_backward(graph, inputs):
        context = torch._guards.TracingContext.get()
        donated.append(context.fw_metadata.bw_donated_idxs)
        FakeTensorProp(graph, context.fake_mode).propagate(*inputs)  # as Inductor begins
        donated.append(context.fw_metadata.bw_donated_idxs)
        return nop(graph, inputs)

    backend = aot_autograd(fw_compiler=nop, bw_compiler=compile_backward)
    gradients(torch.compile(Model(), fullgraph=True, backend=backend), torch.randn(2, 3))
    assert [bool(positions) for positions in donated] == [True, False]


def test_the_graph_does_not_grow_with_max_evals():
    sizes = []

    def count(graph, inputs):
        sizes.append(sum(len(part.graph.nodes) for part in graph.modules()))
        return graph

    for max_evals, check_every in [(30, 1), (300, None)]:
        model = Model(max_evals=max_evals, check_every=check_every)
        with torch.no_grad():
            torch.compile(model, fullgraph=True, backend=count)(torch.randn(2, 3))
    assert sizes[0] == sizes[1] < 100


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_is_saved_and_solves_new_inputs(strict):
    cell = Cell(nn.Sequential(spectral_norm(nn.Linear(6, 6)), nn.BatchNorm1d(6), nn.Dropout()))
    model, file = Model(cell, method=tx.RRE(3, algebra=tx.Global())).eval(), io.BytesIO()
    with torch.set_grad_enabled(strict):
        shapes = [{0: Dim("batch")}]
        program = export(model, (torch.zeros(4, 3),), dynamic_shapes=shapes, strict=strict)
    torch.export.save(program, file)
    loaded, x = torch.export.load(io.BytesIO(file.getvalue())).module(), 3 * torch.randn(9, 3)
    assert torch.equal(loaded(x), model(x))
    assert not torch.no_grad()(loaded)(x).requires_grad
    with pytest.raises(NotImplementedError, match="no gradient"):
        loaded(x).sum().backward()
    with pytest.warns(tx.ConvergenceWarning, match="9 of 9"):
        loaded(torch.nan * x)


def test_a_function_with_a_state_in_parts_and_aux():
    def solve(b):
        def f(state):
            return {"u": state["v"].mul_(0.5) + b, "v": state["u"].tanh()}, state["u"].square()

        start = {"u": torch.zeros_like(b), "v": torch.zeros_like(b)}
        solution = tx.fixed_point(f, start, has_aux=True, rtol=1e-12)
        return solution.x["v"] + solution.aux, solution.converged

    b = torch.randn(3, dtype=torch.float64, requires_grad=True)
    ours, eager = torch.compile(solve, fullgraph=True, backend="eager")(b), solve(b)
    assert_close(ours, eager)
    assert_close(*(torch.autograd.grad(result.sum(), b) for result, _ in (ours, eager)))


def test_a_layer_inside_a_cell():
    class Outer(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = tx.nn.FixedPoint(Cell(), rtol=1e-6)

        def forward(self, z, x, gain):
            return x + 0.5 * self.inner(z, z)

    model, x = Model(Outer()), torch.randn(2, 3)
    with torch.no_grad():
        assert torch.equal(torch.compile(model, fullgraph=True, backend="eager")(x), model(x))


@pytest.mark.parametrize(
    ("make", "word"),
    [
        (lambda: Model(Cell(nn.Dropout())), "eval"),
        (lambda: Model(Cell(nn.BatchNorm1d(6))), "eval"),
        (lambda: Model(project=torch.relu), "project"),
    ],
)
def test_what_a_graph_cannot_hold_is_named(make, word):
    with pytest.raises(ValueError, match=word):
        export(make(), (torch.zeros(4, 3),))


def test_without_fullgraph_any_cell_compiles():
    layer = tx.nn.FixedPoint(lambda z, x: x + (z / 2 if z.any() else z))
    x = torch.ones(2, 1)
    assert_close(torch.compile(layer, backend="eager")(0 * x, x), 2 * x)


@pytest.mark.parametrize("record", [torch.jit.trace, torch.func.linearize])
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_tracers_that_would_replay_one_solve_are_refused(record):
    with pytest.raises(NotImplementedError, match="cannot be recorded"):
        record(Model(), torch.randn(2, 3))
