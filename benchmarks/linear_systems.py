"""Harwell-Boeing systems beside scipy's GMRES and LGMRES, with the same preconditioner."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator, gmres, lgmres, spilu
from scipy.spatial.distance import cdist

import tensorextrap as tx

from ._harness import DATA, print_table, timed

TOL = 1e-8
BUDGET = 5000
COLUMNS = 8
DENSE = 3000


def ours(A: Any, b: np.ndarray, device: torch.device, **options: Any) -> tuple[Any, int, bool]:
    result = tx.equations.solve_linear(
        A, torch.tensor(b, device=device), tol=TOL, max_evals=BUDGET, on_failure="ignore", **options
    )
    return result.x.numpy(force=True), result.evals, bool(result.converged.all())


def peer(A: Any, b: np.ndarray, splitting: str, restart: int | None) -> tuple[Any, int, bool]:
    """One column after another. The count is the largest, as a batch's is. No restart is LGMRES."""
    diagonal = A.diagonal()
    inverse = spilu(A.tocsc()).solve if splitting == "ilu" else lambda r: r / diagonal
    M, solutions, counts, failures = LinearOperator(A.shape, inverse, dtype=float), [], [], 0

    def product(x: np.ndarray) -> np.ndarray:
        counts[-1] += 1
        return A @ x

    counted = LinearOperator(A.shape, product, dtype=float)
    for column in b.reshape(len(b), -1).T:
        counts.append(0)
        if restart is None:
            x, failure = lgmres(counted, column, rtol=TOL, M=M, maxiter=BUDGET // 30)
        else:
            cycles = BUDGET // restart
            x, failure = gmres(counted, column, rtol=TOL, M=M, restart=restart, maxiter=cycles)
        solutions.append(x)
        failures += failure != 0
    return np.stack(solutions, 1).reshape(b.shape), max(counts), not failures


def cell(solve: Callable[[], tuple[Any, int, bool]], exact: np.ndarray) -> str:
    seconds, outcome = timed(solve, 1)
    if not outcome[2]:
        return "fails"
    if seconds < 0.3:
        seconds = min(seconds, timed(solve)[0])
    error = np.linalg.norm(outcome[0] - exact) / np.linalg.norm(exact)
    return f"{outcome[1]}, {1e3 * seconds:.0f} ms, {error:.0e}"


def systems(*shape: int) -> Iterator[tuple[str, Any, np.ndarray]]:
    for path in sorted((DATA / "matrices").glob("*.mtx")):
        A = scipy.sparse.csr_array(scipy.io.mmread(path), dtype=float)
        exact = np.random.default_rng(0).random((A.shape[0], *shape))
        yield path.stem.removesuffix("_banner"), A, exact
    if shape:  # a product that is dear, as the sparse ones are not
        places = np.random.default_rng(0).random((DENSE, 2))
        A = np.exp(-30 * cdist(places, places, "sqeuclidean")) + np.eye(DENSE)
        yield f"dense kernel, {DENSE}", A, np.random.default_rng(1).random((DENSE, *shape))


def compare(solvers: dict[str, Callable[..., Any]], *shape: int, skip: str = "") -> None:
    print_table(
        ["matrix", *solvers],
        (
            [name, *(cell(partial(solve, A, A @ exact), exact) for solve in solvers.values())]
            for name, A, exact in systems(*shape)
            if name != skip
        ),
    )


def main(device: torch.device) -> None:
    if not (DATA / "matrices").is_dir():
        print(f"The matrices are not at {DATA}; set TENSOREXTRAP_DATA.")
        return
    solve = partial(ours, device=device)
    jacobi = partial(solve, splitting="jacobi", max_error=math.inf)
    print(f"Products with A, time and relative error at a relative residual of {TOL:.0e}\n")
    compare(
        {
            "default": solve,
            "Jacobi": jacobi,
            "GMRES(20), Jacobi": partial(peer, splitting="jacobi", restart=20),
            "GMRES(100), Jacobi": partial(peer, splitting="jacobi", restart=100),
            "ILU": partial(solve, splitting="ilu", max_error=math.inf),
            "GMRES(20), ILU": partial(peer, splitting="ilu", restart=20),
        }
    )
    print(f"{COLUMNS} right-hand sides, Jacobi\n")
    compare(
        {
            "side by side": jacobi,
            "block Anderson(30)": partial(jacobi, method=tx.Anderson(30, algebra=tx.Block())),
            "GMRES(100)": partial(peer, splitting="jacobi", restart=100),
            "LGMRES": partial(peer, splitting="jacobi", restart=None),
        },
        COLUMNS,
        skip="bcsstk13",  # every one of them fails on it
    )
