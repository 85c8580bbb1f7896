"""What can be proved about accelerators without one.

Tensors on the meta device have no values, so any synchronisation or transfer raises, and under
FakeTensorMode so does any operation that mixes in a CPU tensor.
"""

from collections import Counter

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tensorextrap as tx
from tensorextrap._kernels import fused
from tensorextrap._methods import METHODS, Transformation
from tests.problems import NAMES, affine

# These wait for the device, raise for a whole batch, or give other results on CUDA.
BANNED = ("lstsq", "svd", "pinv", "eig", "linalg_qr", "check_errors", "nonzero", "masked_select")
BANNED += ("index_add", "scatter_add", "unique", "_local_scalar_dense")

TENSORIAL = [tx.RRE(2, algebra=tx.TProduct()), tx.TEA(2, algebra=tx.TProduct(block=True))]


def short(name):
    """The named method with a short cycle."""
    method = METHODS.get(name, name)
    if isinstance(method, Transformation) and name not in ("henrici", "vector-aitken"):
        return type(method)(**{**vars(method), "order": 2})
    return method


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts, self.strays, self.launches = Counter(), [], 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.counts[str(operation)] += 1
        self.launches += not operation.is_view and "empty" not in str(operation)
        tensors = [t for t in tree_leaves((args, kwargs)) if torch.is_tensor(t)]
        if any(t.is_cpu and t.ndim for t in tensors):
            self.strays.append(str(operation))
        return operation(*args, **(kwargs or {}))


class Reads(TorchFunctionMode):
    """Counts the times that values are read on the host."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        names = ("__bool__", "__int__", "__float__", "item", "tolist", "cpu", "numpy")
        self.count += function.__name__ in names
        return function(*args, **(kwargs or {}))


@pytest.fixture
def as_on_a_device(monkeypatch):
    """Take the accelerator's code path, but with values."""
    monkeypatch.setattr(fused, "_library", None)


def fixed_count(method, x0, evals=8, **options):
    return tx.fixed_point(torch.cos, x0, method, None, 0, evals, 1, check_every=None, **options)


@pytest.mark.parametrize("name", NAMES + TENSORIAL, ids=str)
def test_a_fixed_count_never_touches_the_host(name):
    counts = []
    for batch in (2, 300):
        x0 = torch.ones(batch, 2, 2, device="meta")
        with Operations() as operations:
            solution = fixed_count(short(name), x0, 6)
        counts.append(operations.counts)
    assert solution.x.is_meta
    assert solution.converged.is_meta
    assert operations.strays == []
    assert [op for op in counts[0] if any(word in op for word in BANNED)] == []
    assert counts[0] == counts[1]  # so the launches do not depend on the batch


def test_the_options_and_the_accelerator_stay_on_the_device():
    with FakeTensorMode():
        x = torch.ones(3, 4, device="meta", dtype=torch.float16)
        options = {"project": torch.relu, "objective": lambda x: x.sum(1), "history": True}
        assert fixed_count("auto", x, 3, **options).history.shape == (3, 3)
        accelerator = tx.Accelerator(batch_dims=1)
        for _ in range(3):
            x = accelerator.step(x, x.cos())
    assert (x.device.type, x.dtype) == ("meta", torch.float16)


@pytest.mark.parametrize(("check_every", "reads"), [(1, 20), (5, 4), (None, 0)])
def test_only_the_stopping_test_waits(check_every, reads, as_on_a_device):
    f, x0, _ = affine((30, 2), radius=0.999)
    with Reads() as seen:
        tx.fixed_point(f, x0, max_evals=20, check_every=check_every, on_failure="ignore")
    assert seen.count == reads


@pytest.mark.parametrize("method", ["auto", "plain", "anderson", "rre", "bl-tet"])
def test_the_path_of_a_device_gives_the_same_answers(method, request):
    g, x0, _ = affine((2, 8, 2), radius=0.6)

    def solve():
        return tx.fixed_point(lambda x: g(x.sin()), x0, method, batch_dims=1)

    expected = solve()
    request.getfixturevalue("as_on_a_device")
    solution = solve()
    assert solution.evals == expected.evals
    assert_close(solution.x, expected.x)


def test_reduced_precision_products_cost_steps_but_not_truth(monkeypatch, as_on_a_device):
    def tf32(tensor):
        return (tensor.contiguous().view(torch.int32) & ~0x1FFF).view(torch.float32)

    f, x0, exact = affine((40, 2), radius=0.99, dtype=torch.float32)
    bmm = torch.bmm
    for product in ("bmm", "matmul"):
        monkeypatch.setattr(torch, product, lambda a, b, **out: bmm(tf32(a), tf32(b), **out))
    solution = tx.fixed_point(f, x0)
    assert solution.residual == pytest.approx(float((f(solution.x) - solution.x).norm()), rel=1e-5)
    assert (solution.x - exact).norm() < 1e-3 * exact.norm()
    assert solution.evals < tx.fixed_point(f, x0, "plain").evals / 3


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["auto", "anderson", "rre", "bl-mmpe", "vea", "epsilon"])
def test_a_fixed_count_compiles_to_one_graph(name, device):
    method = short(name)

    def solve(x0):
        solution = fixed_count(method, x0, 5 if isinstance(method, Transformation) else 3)
        return solution.x, solution.residual, solution.converged

    x0 = torch.linspace(0, 1, 24, dtype=torch.float64, device=device).view(2, 6, 2)
    torch.compiler.reset()
    assert_close(torch.compile(solve, fullgraph=True, backend="eager")(x0), solve(x0))


def compile_and_keep(function, graphs):
    def keep(graph, _):
        graphs.append([str(node.target) for part in graph.modules() for node in part.graph.nodes])
        return graph

    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, backend=keep)


def test_the_graph_of_a_fixed_count_does_not_grow_with_it():
    x0, graphs = torch.linspace(0, 1, 12).view(2, 6), []
    for evals in (3, 300):

        def solve(x0, evals=evals):
            return fixed_count("auto", x0, evals).x

        assert torch.equal(compile_and_keep(solve, graphs)(x0), solve(x0))
    assert len(graphs[0]) == len(graphs[1])


def test_a_fixed_count_with_hooks_compiles_to_one_node_for_each_step():
    def solve(x0):
        solution = fixed_count("auto", x0, 4, project=torch.relu, history=True)
        return solution.x, solution.history

    x0, graphs = torch.linspace(-1, 1, 12).view(2, 6), []
    assert_close(compile_and_keep(solve, graphs)(x0), solve(x0), rtol=0, atol=0)
    assert graphs[0].count("tensorextrap.step") == 4


@pytest.mark.parametrize("eager_steps", [0, 2])
def test_an_accelerator_compiles_a_few_times_and_takes_the_same_steps(eager_steps):
    f, x, _ = affine((30, 2), radius=0.99)
    ours, reference, graphs = tx.Accelerator(), tx.Accelerator(), []
    compiled = compile_and_keep(lambda x: ours.step(x, f(x)), graphs)
    for step in range(20):
        expected = reference.step(x, f(x))
        x = ours.step(x, f(x)) if step < eager_steps else compiled(x)
        assert torch.equal(x, expected)
    assert len(graphs) <= 4
    assert all(graph.count("tensorextrap.step") == 1 for graph in graphs)


def test_an_accelerator_in_a_module_is_not_compiled_anew_at_each_step():
    class Loop(torch.nn.Module):
        accelerator = tx.Accelerator()

        def forward(self, x):
            return self.accelerator.step(x, f(x))

    (f, x, exact), graphs = affine((30, 2), radius=0.5), []
    torch.compiler.reset()
    compiled = torch.compile(Loop(), backend=lambda graph, _: graphs.append(graph) or graph)
    for _ in range(30):
        x = compiled(x)
    assert len(graphs) == 1
    assert_close(x, exact)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_inductor_calls_the_step():
    f, x, _ = affine((30, 2), radius=0.99)
    ours, reference = tx.Accelerator(), tx.Accelerator()
    torch.compiler.reset()
    compiled = torch.compile(lambda x: ours.step(x, f(x)), fullgraph=True)
    for _ in range(12):  # more than the compiler would recompile
        x, expected = compiled(x), reference.step(x, f(x))
        assert_close(x, expected)


@pytest.mark.parametrize(("method", "most"), [("auto", 140), (tx.Anderson(5), 85), ("plain", 38)])
def test_a_portable_step_takes_few_operations(method, most):
    counts = []
    for evals in (8, 9):
        with Operations() as operations:
            fixed_count(method, torch.ones(64, 1024, device="meta"), evals)
        counts.append(operations.launches)
    assert counts[1] - counts[0] - 1 <= most  # the map is one
