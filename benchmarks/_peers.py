"""Other libraries' fixed-point solvers, run to one stopping rule by one referee."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.optimize
import torch
from torch import Tensor
from torchdeq.solver.anderson import anderson_solver
from torchdeq.solver.broyden import broyden_solver

import tensorextrap as tx

from ._suite import Map, Problem

Solver = Callable[[Map, Tensor, int], object]


class _Over(Exception):
    """The problem is solved, or the budget is spent."""


def count_evaluations(solver: Solver, problem: Problem, budget: int) -> int | None:
    """Calls of the map until one has a small enough residual; None if that never happens."""
    calls, goal, solved = 0, 0.0, False

    def refereed(x: Tensor) -> Tensor:
        nonlocal calls, goal, solved
        fx = problem.f(x)
        residual = float(torch.dist(fx, x))
        calls += 1
        goal = goal or problem.reduction * residual
        solved = residual <= goal
        if solved or calls == budget:
            raise _Over
        return fx

    breakdowns = (ValueError, ArithmeticError, torch.linalg.LinAlgError)
    with warnings.catch_warnings(), suppress(_Over, scipy.optimize.NoConvergence, *breakdowns):
        warnings.simplefilter("ignore")
        solver(refereed, problem.x0.clone(), budget)
    return calls if solved else None


def plain(f: Map, x: Tensor, budget: int) -> None:
    for _ in range(budget):
        x = f(x)


def ours(f: Map, x0: Tensor, budget: int, method: str | tx.Method = "auto") -> None:
    tx.fixed_point(f, x0, method, 0.0, max_evals=budget, relative_to="first", on_failure="ignore")


def _torchdeq(solver: Callable, f: Map, x0: Tensor, budget: int, **options: float) -> None:
    solver(lambda z: f(z[0])[None], x0[None], max_iter=budget, tol=0, **options)


def _flat(f: Map, x0: Tensor) -> Callable[[np.ndarray], np.ndarray]:
    return lambda v: f(torch.tensor(v, dtype=x0.dtype).view_as(x0)).flatten().double().numpy()


def _scipy(solver: Callable, f: Map, x0: Tensor, budget: int, **options: object) -> None:
    g = _flat(f, x0)
    if solver is scipy.optimize.newton_krylov:
        options["rdiff"] = torch.finfo(x0.dtype).eps ** 0.5  # its default presumes float64
    solver(lambda v: g(v) - v, x0.flatten().double().numpy(), maxiter=budget, f_tol=0, **options)


def _aa(f: Map, x0: Tensor, budget: int, depth: int, type1: bool) -> None:
    import aa

    g, x = _flat(f, x0), x0.flatten().double().numpy()
    accelerator = aa.AndersonAccelerator(len(x), min(depth, len(x)), type1=type1)
    previous = x
    for step in range(budget):
        if step:
            accelerator.apply(x, previous)
        previous, x = x.copy(), g(x)
        accelerator.safeguard(x, previous)


_UNIT_STEP = {"alpha": 1.0, "line_search": None}

# A peer scores the best of its settings on each problem.
PEERS: dict[str, list[Solver]] = {
    "torchdeq Anderson": [partial(_torchdeq, anderson_solver)],
    "torchdeq Anderson, tuned": [
        partial(_torchdeq, anderson_solver, lam=ridge) for ridge in (1e-8, 1e-12, 1e-20, 1e-30)
    ],
    "torchdeq Broyden": [partial(_torchdeq, broyden_solver)],
    "scipy anderson": [
        partial(_scipy, scipy.optimize.anderson, **options) for options in ({}, _UNIT_STEP)
    ],
    "scipy broyden1": [
        partial(_scipy, scipy.optimize.broyden1, **options) for options in ({}, _UNIT_STEP)
    ],
    "scipy newton_krylov": [partial(_scipy, scipy.optimize.newton_krylov)],
    "anderson-acceleration": [partial(_aa, depth=10, type1=type1) for type1 in (False, True)],
}
