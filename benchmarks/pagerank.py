"""PageRank beside our own power method, in a model, and in the survey's Aitken experiment."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse
import torch

import tensorextrap as tx

from ._graphs import FILES, have_data, load, power_step
from ._harness import print_table, timed


def _graphs() -> Iterator[tuple[str, scipy.sparse.csr_array, dict[int, int] | None]]:
    for name in FILES:
        yield name, load(name), None
    n, random = 200_000, np.random.default_rng(0)
    ends = random.integers(n, size=(2, 5 * n), dtype=np.int32)
    yield "random, 200,000 nodes", scipy.sparse.csr_array((np.ones(5 * n), ends), (n, n)), None
    line = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(400, 400))
    yield "400² grid, from one node", scipy.sparse.kronsum(line, line, "csr"), {0: 1}
    ring = np.arange(20_000)
    cycle = scipy.sparse.csr_array((np.ones(len(ring)), (ring, np.roll(ring, -1))))
    yield "ring of 20,000, from one node", cycle, {0: 1}


def _against_power(device: torch.device) -> Iterator[list[object]]:
    for name, links, v in _graphs():
        for alpha in (0.85, 0.99):
            solve = partial(tx.graphs.pagerank, links, alpha, personalization=v, device=device)
            repeats = 1 if alpha > 0.9 else 2 if links.nnz > 500_000 else 10
            power_time, power = timed(partial(solve, method="plain"), repeats)
            our_time, ours = timed(solve, repeats)
            anderson = solve(method=tx.Anderson(depth=20))
            counts = [power.evals, anderson.evals, ours.evals, ours.stage]
            times = [f"{1e3 * power_time:.1f}", f"{1e3 * our_time:.1f}"]
            yield [name, alpha, *counts, *times, f"{power_time / our_time:.2f}"]


def _as_a_block(device: torch.device) -> Iterator[list[object]]:
    for name in ("harvard500", "wb-cs-stanford"):
        v = np.random.default_rng(0).random((8, load(name).shape[0])) ** 8
        solve = partial(tx.graphs.pagerank, load(name), 0.99, personalization=v, device=device)
        methods: list[str | tx.Method] = ["auto", tx.Anderson(10, algebra=tx.Block())]
        runs = (timed(partial(solve, method=method), 1) for method in methods)
        yield [name, *(f"{found.evals}, {1e3 * seconds:.0f} ms" for seconds, found in runs)]


def _in_a_model(device: torch.device) -> Iterator[list[object]]:
    for name in ("wb-cs-stanford", "cnr-2000"):
        edges = torch.as_tensor(np.stack(load(name).nonzero()), device=device).long()
        weights = torch.ones(edges.shape[1], device=device, requires_grad=True)
        forward, ranking = timed(partial(tx.graphs.pagerank, edges, weights=weights), 1)
        backward, _ = timed(ranking.x.square().sum().backward, 1)
        yield [name, f"{edges.shape[1]:,}", f"{1e3 * forward:.0f}", f"{1e3 * backward:.0f}"]


def _survey() -> Iterator[list[object]]:
    links = load("cnr-2000")
    step, start = power_step(links, 0.85), np.full(links.shape[0], 1 / links.shape[0])
    exact = tx.graphs.pagerank(links, tol=1e-13).x.numpy()
    methods: dict[str, str | tx.Method] = {
        "power method": "plain",
        "Aitken, every 2 steps": "aitken",
        "Aitken, every 10 steps": tx.Aitken(warmup=8),
        "vector Aitken, every 10 steps": tx.VectorAitken(warmup=8),
        "RRE": "rre",
        "Anderson": "anderson",
    }
    for name, method in methods.items():
        seconds, found = timed(partial(tx.fixed_point, step, start, method, rtol=1e-6), 1)
        residual = found.residual / np.linalg.norm(step(found.x))
        error = np.abs(found.x - exact).sum()
        yield [name, found.evals, f"{residual:.1e}", f"{error:.1e}", f"{seconds:.2f}"]


def main(device: torch.device) -> None:
    if not have_data():
        return
    header = ["Graph", "α", "Power", "Anderson(20)", "Default", "Its iteration"]
    print_table([*header, "Power, ms", "Default, ms", "Speed-up"], _against_power(device))
    print_table(["8 personalisations", "Default", "Block Anderson(10)"], _as_a_block(device))
    print_table(["With gradients", "Edges", "Forward, ms", "Backward, ms"], _in_a_model(device))
    if device.type != "cpu":
        return
    print_table(
        ["Method", "Evaluations", "Relative residual", "1-norm error", "Seconds"], _survey()
    )
