"""PageRank of cnr-2000 beside networkx, scikit-network and igraph, judged by one residual."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import networkx
import numpy as np
import scipy.sparse
import torch
from sknetwork.ranking import PageRank

import tensorextrap as tx

from ._graphs import have_data, load, power_step
from ._harness import print_table, timed

ALPHA, TOL = 0.99, 1e-8
PEER_TOL = TOL / 3  # what scikit-network needs for a residual of TOL
IGRAPH_RUNS, IGRAPH_SECONDS = 3, 15


def _scikit_network(links: scipy.sparse.csr_array, solver: str, tol: float) -> Callable:
    """Its dangling nodes follow another rule. Self-links and a rescaling give the usual one."""
    dangling = links.sum(1) == 0
    looped = scipy.sparse.csr_matrix(links + scipy.sparse.diags_array(dangling * 1.0))

    def solve() -> np.ndarray:
        x = PageRank(ALPHA, solver=solver, n_iter=10_000, tol=tol).fit_predict(looped)
        x = np.where(dangling, 1 - ALPHA, 1) * x
        return x / x.sum()

    return solve


def _igraph(edges: np.ndarray) -> list[tuple[float, np.ndarray]]:
    """The time and the scores of each run that ends within the limit."""
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "edges.npy"), Path(folder, "scores.npz")
        np.save(source, edges)
        script = Path(__file__).with_name("_igraph.py")
        command = [sys.executable, "-P", str(script), str(source), str(ALPHA), str(output)]
        for _ in range(IGRAPH_RUNS):
            with suppress(subprocess.TimeoutExpired):
                subprocess.run(command, check=True, timeout=IGRAPH_SECONDS)
                with np.load(output) as run:
                    runs.append((float(run["seconds"]), run["scores"]))
    return runs


def _results(links: scipy.sparse.csr_array, device: torch.device) -> Iterator[tuple]:
    """Each library starts from its own kind of graph, which is built off the clock."""
    ours = partial(tx.graphs.pagerank, links, ALPHA, device=device)
    yield "tensorextrap", *timed(lambda: ours(TOL).x.cpu().numpy())
    yield "tensorextrap, tol=1e-14", *timed(lambda: ours(1e-14).x.cpu().numpy())
    yield "tensorextrap, power method", *timed(lambda: ours(TOL, method="plain").x.cpu().numpy(), 1)
    yield (
        "scikit-network, power (default)",
        *timed(_scikit_network(links, "piteration", PEER_TOL), 1),
    )
    yield "scikit-network, lanczos", *timed(_scikit_network(links, "lanczos", PEER_TOL), 1)
    yield "scikit-network, bicgstab", *timed(_scikit_network(links, "bicgstab", 0), 1)
    n, edges = links.shape[0], np.transpose(links.nonzero()).astype(np.int64, order="C")
    runs = _igraph(edges)
    best = min(runs, key=lambda run: run[0], default=(np.nan, np.full(n, np.nan)))
    yield f"igraph, {len(runs)} of {IGRAPH_RUNS} runs ended", *best
    graph = networkx.empty_graph(n, networkx.DiGraph)
    graph.add_edges_from(edges.tolist())
    rank = partial(networkx.pagerank, graph, ALPHA, max_iter=10_000, tol=TOL / n)
    yield "networkx", *timed(lambda: np.array(list(rank().values())), 1)


def _rows(device: torch.device) -> Iterator[list[str]]:
    links = load("cnr-2000")
    step, ours = power_step(links, ALPHA), 0.0
    for name, seconds, x in _results(links, device):
        ours = ours or seconds
        yield [name, f"{np.abs(step(x) - x).sum():.1e}", f"{seconds:.2f}", f"{seconds / ours:.1f}"]


def main(device: torch.device) -> None:
    if have_data():
        print_table(["Solver", "1-norm residual", "Seconds", "Times ours"], _rows(device))
