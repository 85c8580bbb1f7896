"""PDEs beside scipy's `newton_krylov` with a fast Poisson solver, and on finer and finer grids."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from tensorextrap.equations import Grid, Result, solve_pde
from tensorextrap.equations._laplacian import Laplacian

from ._harness import print_table, timed
from ._pde_peer import Peer, Problem

SIZE, TUNING_SIZE, SIZES = 512, 64, (64, 256, 1024)
ACCURACY = 1e-8  # relative to the discrete solution
NEWTON_STEPS = 20
FAILURE = math.inf, 0
SETTINGS = [
    {"inner": inner, **options}
    for inner in (True, False)
    for options in ({}, {"method": "gmres", "line_search": None})
]


def cube(xp: Any, u: Any) -> Any:
    return u * u * u  # NumPy multiplies far faster than it raises to a power


def survey(xp: Any, x: Any, y: Any) -> Any:
    exact = xp.sin(math.pi * x) * xp.sin(math.pi * y)
    return 2 * math.pi**2 * exact + exact**3


def bump(xp: Any, x: Any, y: Any) -> Any:
    return 100 * xp.exp(-30 * ((x - 0.4) ** 2 + (y - 0.6) ** 2))


PROBLEMS = {
    "u³, the survey's f": Problem(cube, survey),
    "Bratu, λ = 6.8": Problem(lambda xp, u: -6.8 * xp.exp(u), lambda xp, x, y: 0 * x),
    "u³, f = 1000": Problem(cube, lambda xp, x, y: 0 * x + 1000),
    "u + u³, Neumann": Problem(lambda xp, u: u + u * u * u, bump, ("neumann", "neumann")),
    "a = 1 + 9xy": Problem(cube, bump, ("dirichlet", "neumann"), lambda xp, x, y: 1 + 9 * x * y),
    "a = 1 + u², periodic": Problem(
        cube, bump, ("dirichlet", "periodic"), gain=lambda u: 1 + u * u
    ),
    "a = 100 in a disc, else 1": Problem(
        cube, bump, diffusion=lambda xp, x, y: 1 + 99 * ((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.1)
    ),
    "b = (20, 10)": Problem(cube, bump, convection=(20, 10)),
}


def ours(problem: Problem, n: int, device: torch.device, tol: float = ACCURACY) -> Result:
    terms: dict[str, Any] = {"convection": problem.convection, "tol": tol}
    if problem.diffusion or problem.gain:
        terms["diffusion"] = problem.gain or partial(problem.diffusion, torch)
    grid = Grid((n, n), sides=problem.sides, device=device)
    return solve_pde(partial(problem.g, torch), partial(problem.f, torch), grid, **terms)


def counting_solves(solve: Callable[[], Result]) -> tuple[Result, int]:
    """`evals` leaves out the opening steps, and a step may take two Poisson solves."""
    with patch.object(Laplacian, "solve", autospec=True, side_effect=Laplacian.solve) as spy:
        return solve(), spy.call_count


def relative_error(u: Any, exact: np.ndarray) -> float:
    return float(np.linalg.norm(np.ravel(u) - exact.ravel()) / np.linalg.norm(exact))


def until_accurate(peer: Peer, exact: np.ndarray, setting: dict[str, Any]) -> bool:
    """Stop the peer from outside at its first accurate Newton step, if it makes one."""

    def watch(u: np.ndarray, _: np.ndarray) -> None:
        if relative_error(u, exact) <= ACCURACY:
            raise StopIteration

    try:
        with suppress(ValueError), np.errstate(all="ignore"):  # it raises once it has diverged
            peer.solve(iter=NEWTON_STEPS, callback=watch, **setting)
    except StopIteration:
        return True
    return False


def solves_needed(problem: Problem, device: torch.device) -> list[float]:
    """For each setting of the peer, on a small grid."""
    exact = ours(problem, TUNING_SIZE, device, 1e-12).x.numpy(force=True)
    peer = Peer(problem, TUNING_SIZE)
    return [peer.solves if until_accurate(peer, exact, each) else math.inf for each in SETTINGS]


def peer_run(problem: Problem, exact: np.ndarray, setting: dict[str, Any]) -> tuple[float, int]:
    """Its seconds and Poisson solves."""
    peer = Peer(problem, SIZE)
    seconds, accurate = timed(partial(until_accurate, peer, exact, setting), 1)
    return (seconds, peer.solves) if accurate else FAILURE


def race(device: torch.device) -> Iterator[list[str]]:
    for name, problem in PROBLEMS.items():
        solve = partial(ours, problem, SIZE, device)
        exact, tol = solve(1e-11).x.numpy(force=True), 10 * ACCURACY
        error = math.inf
        while error > ACCURACY:
            tol /= 10
            result, solves = counting_solves(partial(solve, tol))
            error = relative_error(result.x.cpu(), exact)
        seconds, _ = timed(partial(solve, tol), 2)
        # The defaults, and the best setting for each way of applying the Poisson solver.
        needed = solves_needed(problem, device)
        choices = {0, int(np.argmin(needed[:2])), 2 + int(np.argmin(needed[2:]))}
        runs = {k: peer_run(problem, exact, SETTINGS[k]) for k in choices if needed[k] < math.inf}
        cells = [
            f"{taken:.2f} s ({count}), {taken / seconds:.1f}×" if count else "fails"
            for taken, count in (runs.get(0, FAILURE), min(runs.values(), default=FAILURE))
        ]
        yield [name, f"{seconds:.2f} s ({solves})", *cells]


def refinement(device: torch.device) -> Iterator[list[object]]:
    for name, problem in PROBLEMS.items():
        yield [name, *(ours(problem, n, device).evals for n in SIZES)]


def main(device: torch.device) -> None:
    print(f"Time (and Poisson solves) to a relative error of {ACCURACY:.0e}, on {SIZE}² points\n")
    print_table(["problem", "solve_pde", "newton_krylov", "newton_krylov, tuned"], race(device))
    print_table(["evaluations", *(f"{n}²" for n in SIZES)], refinement(device))
