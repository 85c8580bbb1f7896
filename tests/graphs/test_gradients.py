import networkx as nx
import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tensorextrap.graphs import _links, multilinear_pagerank, pagerank
from tensorextrap.graphs._inputs import as_graph
from tests.graphs.reference import exact_pagerank, web

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")

# A repeated edge, a self-link, and a dangling node 4.
EDGES = torch.tensor([[0, 0, 0, 1, 2, 2, 3, 3], [1, 1, 2, 4, 0, 2, 0, 1]])


def leaves(*shapes):
    generator = torch.Generator().manual_seed(0)
    values = (0.3 + 0.6 * torch.rand(s, generator=generator, dtype=torch.float64) for s in shapes)
    return [each.requires_grad_() for each in values]


def by_dense_solve(matrix, alpha, v, u):
    v, u = (each / each.sum(-1, keepdim=True) for each in (v, u))
    rows = matrix.where(matrix.sum(1, keepdim=True) > 0, u[..., None, :])
    system = torch.eye(len(matrix)) - alpha * rows / rows.sum(-1, keepdim=True)
    return torch.linalg.solve(system.mT, (1 - alpha) * v[..., None])[..., 0]


def as_dense(weights):
    return weights.new_zeros(5, 5).index_put(tuple(EDGES), weights, accumulate=True)


def as_sparse(weights):
    return torch.sparse_coo_tensor(EDGES, weights, (5, 5), check_invariants=True)


FORMS = {
    "indices": lambda w, **options: pagerank(EDGES, weights=w, **options),
    "pair": lambda w, **options: pagerank(tuple(EDGES), weights=w, **options),
    "dense": lambda w, **options: pagerank(as_dense(w), **options),
    "coo": lambda w, **options: pagerank(as_sparse(w), **options),
    "csr": lambda w, **options: pagerank(as_sparse(w).coalesce().to_sparse_csr(), **options),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("escapes", [False, True])
def test_gradients_are_those_of_a_dense_solve(form, escapes):
    w, alpha, v, u, probe = inputs = leaves(8, (), (2, 5), 5, (2, 5))
    options = {"personalization": v, "dangling": u if escapes else None}
    ours = FORMS[form](w, alpha=alpha, tol=1e-13, **options).x
    truth = by_dense_solve(as_dense(w), alpha, v, u if escapes else v)
    found, expected = (
        torch.autograd.grad(x, inputs[: 3 + escapes], probe.detach()) for x in (ours, truth)
    )
    assert_close((ours, *found), (truth, *expected), rtol=0, atol=1e-11)


def test_second_derivatives():
    def ours(w, alpha, v):
        return pagerank(EDGES, alpha, 1e-13, weights=w, personalization=v).x

    def truth(w, alpha, v):
        return by_dense_solve(as_dense(w), alpha, v, v)

    inputs = tuple(leaves(8, (), 5))
    direction = tuple(each.detach().square() for each in inputs)
    found, expected = (
        torch.autograd.functional.vhp(lambda *a, f=f: f(*a).log().sum(), inputs, direction)[1]
        for f in (ours, truth)
    )
    assert_close(found, expected, rtol=0, atol=1e-9)


def test_an_absent_link_of_a_dense_matrix_has_a_gradient():
    matrix, v = as_dense(torch.ones(8).double()).requires_grad_(), torch.ones(5).double()
    found, expected = (
        torch.autograd.grad(x[0], matrix)[0]
        for x in (pagerank(matrix, tol=1e-13).x, by_dense_solve(matrix, 0.85, v, v))
    )
    assert_close(found, expected)
    assert found[1, 0] > 0


@pytest.mark.parametrize("iteration", ["auto", "gauss-seidel"])
@pytest.mark.parametrize("value", [0.0, 0.99])
def test_alpha_and_seeds_on_a_graph_that_is_no_tensor(iteration, value):
    graph, (seed,) = web(60), leaves(())
    alpha = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    ranking = pagerank(graph, alpha, 1e-13, personalization={0: seed, 9: 1}, iteration=iteration)
    v = torch.eye(60)[9] + seed * torch.eye(60)[0].double()
    truth = by_dense_solve(torch.tensor(graph.toarray()), alpha, v, v)
    assert_close(*(torch.autograd.grad(x[0], (alpha, seed)) for x in (ranking.x, truth)))


def test_no_graph_is_recorded_unless_it_is_wanted():
    w, v = leaves(8, 5)
    assert not pagerank(EDGES, x0=v).x.requires_grad
    with torch.no_grad():
        assert not pagerank(EDGES, weights=w, personalization=v).x.requires_grad
    assert not multilinear_pagerank(EDGES, weights=w, personalization=v, motif="paths").x.grad_fn


class Largest(TorchDispatchMode):
    """The most entries in any dense tensor that is made."""

    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.layout == torch.strided:
            self.size = max(self.size, result.numel())
        return result


@pytest.mark.parametrize("sparse", [False, True])
def test_memory_is_not_that_of_edges_times_samples(sparse):
    n, count = 2000, 200_000
    edges = torch.randint(n, (2, count), generator=torch.Generator().manual_seed(0))
    w, v = leaves(count, (6, n))
    graph = torch.sparse_coo_tensor(edges, w, (n, n), check_invariants=True) if sparse else edges
    with Largest() as largest:
        pagerank(graph, weights=None if sparse else w, personalization=v).x[:, 0].sum().backward()
    assert largest.size <= 2 * count
    assert w.grad.count_nonzero() == count


@pytest.mark.parametrize("scale", [5e-324, 1, 2e307])
def test_torch_prepares_the_same_links_as_scipy_without_numpy(scale, device, monkeypatch):
    weights = scale * torch.tensor([1, 2, 8, 0, 3, 1, 8, 8], dtype=torch.float64)
    expected = _links.as_links(as_graph(EDGES, weights, "weight", None).links, device)
    monkeypatch.setattr(torch.Tensor, "numpy", None)
    edges = as_graph(EDGES.to(device), weights.to(device), "weight", None).links
    found = _links._on_device(edges)
    assert_close(found.matrix.to_dense(), expected.matrix.to_dense())
    assert found.linked.tolist() == expected.linked.tolist() == [True, False, True, True, False]


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiDiGraph])
@pytest.mark.parametrize("weight", [None, "weight", "cost"])
def test_weight_means_what_it_does_in_networkx(kind, weight):
    graph = kind([(0, 1, {"weight": 9}), (0, 1, {"cost": 4}), (0, 2, {}), (2, 0, {"weight": 3})])
    truth = nx.pagerank(graph, weight=weight, tol=1e-13, max_iter=999)
    assert dict(pagerank(graph, rtol=1e-12, weight=weight).top()) == pytest.approx(truth, abs=1e-10)


def test_the_weights_of_a_matrix_can_be_ignored():
    graph = web(40)
    expected = exact_pagerank(graph.sign(), 0.85)
    for form in (graph, -graph.toarray(), torch.tensor(graph.toarray(), requires_grad=True)):
        np.testing.assert_allclose(pagerank(form, weight=None).x, expected, atol=1e-7)
