import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import torch

import tensorextrap as tx
from tensorextrap._io.graphs import read_graph
from tensorextrap.graphs import _sweeps, pagerank
from tests.graphs.reference import assert_probabilities, exact_pagerank, power_residual, web

ITERATIONS = ["auto", "power", "gauss-seidel"]


def error(ranking, truth):
    return np.abs(ranking.x.numpy(force=True) - truth).sum(-1).max()


@pytest.mark.parametrize("iteration", ITERATIONS)
@pytest.mark.parametrize("method", ["auto", "plain", "anderson", "rre", "mpe", "mmpe", "tea"])
def test_every_method_finds_the_exact_vector(method, iteration, device):
    graph = web(150)
    ranking = pagerank(graph, 0.9, method=method, iteration=iteration, device=device)
    assert ranking.converged
    assert ranking.x.device.type == device.type
    assert_probabilities(ranking.x)
    assert error(ranking, exact_pagerank(graph, 0.9)) <= 1e-8 / (1 - 0.9)
    truth = power_residual(graph, 0.9, ranking.x.cpu().numpy())
    assert float(ranking.residual) == pytest.approx(truth, abs=1e-14)
    assert ranking.history.shape == (ranking.evals,)


@pytest.mark.parametrize("seed", range(25))
def test_random_graphs_with_every_option(seed):
    random = np.random.default_rng(seed)
    n, alpha = int(random.integers(1, 40)), float(random.choice([0, 0.3, 0.85, 0.999]))
    graph = random.integers(1, 3, (n, n)) * (random.random((n, n)) < random.random() * 4 / n)
    v, u = random.integers(2, size=(2, n)) + np.eye(n)[random.integers(n, size=2)]
    u = u if seed % 2 else None
    for iteration in ITERATIONS:
        ranking = pagerank(graph, alpha, 1e-11, personalization=v, dangling=u, iteration=iteration)
        assert_probabilities(ranking.x)
        assert error(ranking, exact_pagerank(graph, alpha, v, u)) <= 1.01e-11 / (1 - alpha)


@pytest.mark.parametrize("dangling", [None, {3: 1.0}])
def test_acceleration_and_sweeps_each_save_evaluations(dangling):
    def evals(**options):
        return pagerank(web(2000), 0.99, dangling=dangling, **options).evals

    assert evals(iteration="gauss-seidel") < evals(iteration="power") < evals(method="plain") / 4


def test_a_graph_that_mixes_fast_gets_the_power_method_itself():
    graph = np.random.default_rng(0).random((200, 200)) < 0.1
    default, power = pagerank(graph), pagerank(graph, method="plain")
    torch.testing.assert_close(default.history, power.history, rtol=0, atol=1e-15)


def test_extrapolation_is_dropped_on_a_ring():
    ring = np.arange(500), np.roll(np.arange(500), -1)
    default, power = (pagerank(ring, personalization={0: 1}, method=m) for m in ("auto", "plain"))
    gains = default.history[-80:] / default.history[-81:-1]
    assert gains.numpy() == pytest.approx(0.85, rel=1e-4)  # power steps, and nothing else
    assert default.evals <= power.evals + 12  # the trial is all that can be lost


@pytest.mark.parametrize("iteration", ["power", "gauss-seidel"])
def test_a_mode_that_alternates_does_not_hide_in_a_stride(iteration):
    bipartite = nx.complete_bipartite_graph(3, 9)
    assert pagerank(bipartite, 0.999, personalization={0: 1}, iteration=iteration).evals < 30


def test_nodes_with_the_same_incoming_links_are_solved_once():
    star = nx.to_scipy_sparse_array(nx.star_graph(50)).astype(float)
    _, classes, _ = _sweeps._classify(star, np.arange(51), np.ones((1, 51)))
    assert sorted(np.bincount(classes)) == [1, 50]


def test_wrong_classes_cost_time_but_not_accuracy(monkeypatch):
    def one_class(links, linked, seeds):
        return linked[:1], np.zeros(len(linked), np.int32), np.array([0, 1])

    monkeypatch.setattr(_sweeps, "_classify", one_class)
    ranking = pagerank(web(100), iteration="gauss-seidel")
    assert error(ranking, exact_pagerank(web(100), 0.85)) < 1e-7


@pytest.mark.parametrize("iteration", ["power", "gauss-seidel"])
@pytest.mark.parametrize(
    "method", ["auto", "bl-rre", tx.MPE(algebra=tx.Block()), tx.Auto(algebra=tx.Block())]
)
def test_many_personalizations_as_a_batch_or_a_block(method, iteration, device):
    graph, v = web(80), np.random.default_rng(1).random((2, 3, 80)) ** 8
    v[1, 2] = v[0, 0]  # a block of deficient rank
    u = np.arange(80.0)
    ranking = pagerank(
        graph, personalization=v, dangling=u, method=method, iteration=iteration, device=device
    )
    assert ranking.converged.shape == ranking.stage.shape == (2, 3)
    assert_probabilities(ranking.x)
    truth = [[exact_pagerank(graph, 0.85, each, u) for each in row] for row in v]
    assert error(ranking, truth) < 1e-7


@pytest.mark.filterwarnings("ignore:Sparse")
def test_every_form_of_a_graph_gives_the_same_vector(device):
    graph = web(60)
    dense, edges = torch.tensor(graph.toarray(), device=device), graph.tocoo()
    index = torch.tensor(np.stack([edges.row, edges.col]), device=device)
    listed = {"weights": edges.data, "num_nodes": 60}
    forms = [dense, dense.half(), dense.long(), dense.to_sparse(), dense.to_sparse_csr()]
    forms += [dense.to_sparse_csc(), dense.clone().requires_grad_(), dense.tolist()]
    forms += [graph.asformat(layout, copy=True) for layout in ("coo", "csc", "lil", "dok")]
    forms += [scipy.sparse.csr_matrix(graph), graph.astype(np.int8), nx.DiGraph(graph)]
    rankings = [pagerank(form) for form in forms]
    rankings += [pagerank(index, **listed), pagerank((edges.row, edges.col.tolist()), **listed)]
    assert max(error(ranking, exact_pagerank(graph, 0.85)) for ranking in rankings) < 1e-7
    assert rankings[0].x.device.type == rankings[-2].x.device.type == device.type


def test_two_by_two_is_a_matrix_unless_an_option_says_edges():
    square = torch.tensor([[0, 1], [1, 1]])
    assert error(pagerank(square), exact_pagerank([[0, 1], [1, 1]], 0.85)) < 1e-7
    assert error(pagerank(square, num_nodes=2), exact_pagerank([[0, 1], [0, 1]], 0.85)) < 1e-7


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_networkx_graphs_keep_their_labels(kind):
    graph = kind()
    graph.add_node("alone")
    graph.add_edges_from([("a", "b"), ("a", "b"), ("b", "b"), ((1, 2), "a"), ("b", 7)])
    graph.add_edge("a", 7, cost=5, weight=0.1)
    options = {"personalization": {"a": 1, "alone": 2}, "dangling": {7: 1, "b": 1}}
    truth = nx.pagerank(graph, weight="cost", tol=1e-13, max_iter=999, **options)
    ranking = pagerank(graph, tol=1e-12, weights="cost", **options)
    assert dict(ranking.top(9)) == pytest.approx(truth, abs=1e-10)
    assert ranking.top(1)[0][0] == max(truth, key=truth.get)


@pytest.mark.parametrize("scale", [5e-324, 1e-300, 2e307])
def test_the_unit_of_the_weights_does_not_matter(scale):
    graph = np.array([[0, 8, 8], [1, 0, 3], [0, 0, 0.0]])
    ranking = pagerank(graph * scale, personalization=np.full(3, 8 * scale))
    assert error(ranking, exact_pagerank(graph, 0.85)) < 1e-7


def test_a_row_of_stored_zeros_dangles():
    ranking = pagerank(([0, 1, 2], [1, 2, 0]), weights=[1, 0, 1], iteration="gauss-seidel")
    assert error(ranking, exact_pagerank([[0, 1, 0], [0, 0, 0], [1, 0, 0]], 0.85)) < 1e-7


def test_inputs_are_left_alone():
    unsorted = scipy.sparse.csr_array(([1.0, 2, 3, 4], [1, 0, 1, 0], [0, 3, 4]), shape=(2, 2))
    for graph in (unsorted, web(50)):
        before, v = graph.copy(), torch.ones(graph.shape[0], dtype=torch.float64)
        pagerank(graph, personalization=v, x0=v, iteration="gauss-seidel")
        assert np.array_equal(graph.data, before.data)
        assert np.array_equal(graph.indices, before.indices)
        assert (v == 1).all()


def test_a_start_at_the_solution_takes_one_evaluation():
    assert pagerank(web(50), x0=pagerank(web(50), tol=1e-10).x).evals == 1


@pytest.mark.parametrize("iteration", ITERATIONS)
@pytest.mark.parametrize("budget", [1, 2, 3, 4, 5, 6, 11, 12])
def test_failure_keeps_to_the_budget_and_returns_a_measured_vector(budget, iteration):
    with pytest.warns(tx.ConvergenceWarning, match="raise max_evals") as caught:
        ranking = pagerank(web(100), 0.99, max_evals=budget, iteration=iteration)
    assert caught[0].filename == __file__
    assert (bool(ranking.converged), ranking.evals) == (False, budget)
    assert_probabilities(ranking.x)
    assert float(ranking.residual) == pytest.approx(
        power_residual(web(100), 0.99, ranking.x.numpy())
    )


def test_failure_can_raise():
    with pytest.raises(tx.ConvergenceError) as caught:
        pagerank(web(100), max_evals=3, on_failure="raise")
    assert caught.value.solution.evals == 3


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        (np.ones((3, 4)), {}, "square"),
        (np.ones((0, 0)), {}, "no nodes"),
        (-np.eye(3), {}, "not negative; found -1"),
        (np.full((3, 3), np.nan), {}, "finite"),
        (1j * np.eye(3), {}, "real"),
        (np.ones((2, 5)), {}, "integers"),
        (([0, -1], [1, 0]), {}, "from -1"),
        (([0, 5], [1, 0]), {"num_nodes": 3}, "expected 0 to 2"),
        (([0, 10**15], [1, 0]), {}, "do not fit in memory"),
        (([0, 1], [1]), {}, "same length"),
        (([0, 1], [1, 0]), {"weights": [1]}, "expected 2 weights"),
        (np.eye(3), {"weights": [1]}, "edge indices"),
        (np.eye(3), {"weight": "cost"}, "networkx attribute"),
        (([0], [1]), {"weights": [1], "weight": None}, "not both"),
        (np.eye(3), {"tol": 1e-3, "rtol": 1e-3}, "only one"),
        (np.eye(3), {"alpha": torch.ones(2) / 2}, "one number"),
        (np.eye(3), {"alpha": 1}, "below 1"),
        (np.eye(3), {"tol": -1}, "tol"),
        (np.eye(3), {"method": "fastest"}, "unknown method"),
        (np.eye(3), {"iteration": "jacobi"}, "iteration"),
        (np.eye(3), {"personalization": [0, 0, 0]}, "positive weight"),
        (np.eye(3), {"personalization": [1, -1, 1]}, "not negative"),
        (np.eye(3), {"personalization": np.ones((3, 2))}, r"\(\*batch, 3\)"),
        (np.eye(3), {"dangling": {"x": 1}}, "'x', which is not a node"),
        (np.eye(3), {"x0": np.ones((2, 3)), "dangling": np.ones((4, 3))}, "do not match"),
    ],
)
def test_misuse_is_named(graph, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pagerank(graph, **options)


def test_seven_times_fewer_evaluations_on_a_web_graph(data):
    graph = read_graph(data / "graphs" / "wb-cs-stanford_converted.mtx").adjacency
    assert pagerank(graph, 0.99, method="plain").evals == 1143
    assert 7 * pagerank(graph, 0.99).evals <= 1143


def test_a_large_web_graph(data):
    graph = read_graph(data / "graphs" / "cnr-2000_edges.txt.gz").adjacency
    ranking = pagerank(graph, 0.99)
    assert power_residual(graph, 0.99, ranking.x.numpy()) <= 1e-8
    assert 5 * ranking.evals < 1358  # the power method's count
