"""The default on maps whose plain iteration diverges, on classic systems, and on chains."""

import math
import statistics
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

import tensorextrap as tx

from . import _chains, _divergent, _systems
from ._harness import print_table
from ._peers import PEERS, Solver, count_evaluations, ours, plain
from ._suite import Map, Problem

BUDGET = 500
SOLVERS: dict[str, list[Solver]] = {
    "auto": [ours],
    "Anderson(30)": [partial(ours, method=tx.Anderson(30))],
    "the same, damping 0.1": [partial(ours, method=tx.Anderson(30, damping=0.1))],
    "plain": [plain],
    **{name: PEERS[name] for name in ("scipy anderson", "scipy broyden1", "torchdeq Broyden")},
}


def fewest(settings: list[Solver], problem: Problem, budget: int = BUDGET) -> float:
    best = math.inf
    for solver in settings:
        best = count_evaluations(solver, problem, int(min(budget, best))) or best
    return best


def shown(count: float) -> str:
    return f"{count:,.0f}" if count < math.inf else "–"


def as_maps() -> list[Problem]:
    """The classic systems as x ↦ x − F(x)."""

    def problem(index: int) -> Problem:
        build = _systems.SYSTEMS[index]
        F, x0 = build()
        f: Map = lambda x: x - torch.from_numpy(F(x.numpy()))  # noqa: E731
        name = build.__name__.replace("_", " ")
        return Problem(name, f, torch.from_numpy(x0), 1e-10, set_aside=index % 3 == 2)

    return [problem(index) for index in range(len(_systems.SYSTEMS))]


def compare(problems: list[Problem], each: bool) -> None:
    counts = np.array([[fewest(it, problem) for it in SOLVERS.values()] for problem in problems])
    aside = np.array([problem.set_aside for problem in problems])
    if each:
        names = [problem.name + " †" * problem.set_aside for problem in problems]
        print_table(
            ["map", *SOLVERS], ([n, *map(shown, c)] for n, c in zip(names, counts, strict=True))
        )
    rows = []
    for name, part in [
        ("tuned on", counts[~aside]),
        ("set aside †", counts[aside]),
        ("all", counts),
    ]:
        solved = np.isfinite(part)
        both = part[solved[:, :2].all(1)]
        ratio = statistics.geometric_mean(both[:, 0] / both[:, 1])
        missed = (solved[:, 1] & ~solved[:, 0]).sum()
        rows.append([f"{name} ({len(part)})", *solved.sum(0), missed, f"{ratio:.2f}"])
    print_table(["solved", *SOLVERS, "by Anderson(30) but not auto", "auto / Anderson(30)"], rows)


def diis(fock: _divergent.Fock, f: Map, x: Tensor, budget: int) -> None:
    from pyscf.scf.diis import CDIIS

    space = CDIIS(fock.field)
    for _ in range(budget):
        x = torch.from_numpy(space.update(fock.overlap, fock.density(x), f(x).numpy()))


def commutator(fock: _divergent.Fock, f: Map, x: Tensor, budget: int) -> None:
    accelerator = tx.Accelerator()
    for _ in range(budget):
        image = f(x)
        product = image.numpy() @ fock.density(x) @ fock.overlap
        x = accelerator.step(x, image, residual=product - product.T)


def molecule_rows() -> Iterator[list[str]]:
    for name, atoms in _divergent.MOLECULES.items():
        problem = Problem(name, *_divergent.fock(atoms), 1e-8, set_aside=False)
        solvers = [plain, ours, partial(commutator, problem.f), partial(diis, problem.f)]
        yield [name, *(shown(fewest([solver], problem, 100)) for solver in solvers)]


def chain_rows() -> Iterator[list[str]]:
    for name in _chains.chains(1):
        cells = []
        for length, method in [(60, tx.Auto(memory=0)), (300, tx.Auto(memory=0)), (300, tx.Auto())]:
            solve = partial(tx.fixed_point, _chains.chains(length)[name], np.zeros(length))
            cells.append(f"{solve(method).evals / solve('plain').evals:.2f}")
        yield [name, *cells]


def main(device: torch.device) -> None:
    with np.errstate(all="ignore"):
        compare(_divergent.problems(), each=True)
        compare(as_maps(), each=False)
    header = ["molecule", "plain", "auto", "auto with the commutator as residual", "pyscf's DIIS"]
    print_table(header, molecule_rows())
    print_table(
        ["auto / plain", "60 links, depth 5", "300, depth 5", "300, depth 200"], chain_rows()
    )
