"""Convection and diffusion as a sparse system: splittings, a preconditioner and block methods."""

import argparse
from pathlib import Path

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure
from scipy.sparse.linalg import spilu

import tensorextrap as tx


def convection_diffusion(size: int) -> scipy.sparse.csc_array:
    drift = 3 / (size + 1)
    line = scipy.sparse.diags_array(
        [-1 - drift, 2, -1 + drift], offsets=[-1, 0, 1], shape=(size, size)
    )
    return scipy.sparse.kronsum(line, line, format="csc")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=40, help="grid points along each axis")
    parser.add_argument("--columns", type=int, default=8, help="right-hand sides")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--output", type=Path, default=Path("output/linear_systems.png"))
    arguments = parser.parse_args()

    A, method = convection_diffusion(arguments.size), arguments.method
    exact = np.random.default_rng(0).standard_normal((A.shape[0], arguments.columns))
    runs = {
        "jacobi, plain": {"splitting": "jacobi", "method": "plain"},
        f"jacobi, {method}": {"splitting": "jacobi", "method": method},
        "ssor, plain": {"splitting": "ssor", "method": "plain"},
        "ssor, rre(10)": {"splitting": "ssor", "method": tx.RRE(order=10)},
        "ssor, block rre(10)": {"splitting": "ssor", "method": tx.RRE(10, algebra=tx.Block())},
        f"ssor, {method}": {"splitting": "ssor", "method": method},
        "ssor, block auto": {"splitting": "ssor", "method": tx.Auto(algebra=tx.Block())},
        f"own ILU, {method}": {"preconditioner": spilu(A, drop_tol=0.01).solve, "method": method},
    }

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    print("solver               evaluations  residual  error")
    for name, options in runs.items():
        result = tx.equations.solve_linear(A, A @ exact, history=True, **options)
        error = np.linalg.norm(result.x - exact) / np.linalg.norm(exact)
        print(f"{name:<21}{result.evals:<13}{result.residual.max():<10.1e}{error:.1e}")
        axes.loglog(range(1, result.evals + 1), result.history.max(1), label=name)
    axes.set(xlabel="evaluations", ylabel="largest relative residual")
    axes.legend()
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output)
    print(f"\nwrote {arguments.output}")


if __name__ == "__main__":
    main()
