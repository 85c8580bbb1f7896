"""The Lyapunov tensor equation X = A * X * Aᵀ + Q, where * is the t-product.

X is the steady covariance of a ring of like units, each coupled to its neighbours and driven by
noise. Tubes commute with the t-product, so they are the right coefficients; matrices do not.
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.linalg
from matplotlib.figure import Figure

import tensorextrap as tx

METHODS = {
    "plain": "plain",
    "scalars": "auto",
    "matrices": tx.Auto(algebra=tx.Block(dims=1)),
    "tubes": tx.Auto(algebra=tx.TProduct()),
}


def to_frequencies(tensor: np.ndarray) -> np.ndarray:
    """The t-product is a matrix product in each of these slices."""
    return np.moveaxis(np.fft.rfft(tensor), -1, 0)


def from_frequencies(slices: np.ndarray, units: int) -> np.ndarray:
    return np.fft.irfft(np.moveaxis(slices, 0, -1), units)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=16, help="states of each unit")
    parser.add_argument("--units", type=int, default=32)
    parser.add_argument("--output", type=Path, default=Path("output/lyapunov.png"))
    arguments = parser.parse_args()

    n, units = arguments.size, arguments.units
    A, Q = np.zeros((2, n, n, units))
    own, neighbour = np.random.default_rng(0).random((2, n, n))
    A[..., 0], A[..., 1], A[..., -1] = own, 0.1 * neighbour, 0.05 * neighbour.T
    Q[..., 0] = np.eye(n)
    slices = to_frequencies(A)
    slices *= 0.995 / np.abs(np.linalg.eigvals(slices)).max()  # only just stable

    def smith(X: np.ndarray) -> np.ndarray:
        return (
            from_frequencies(slices @ to_frequencies(X) @ slices.conj().swapaxes(1, 2), units) + Q
        )

    each = [scipy.linalg.solve_discrete_lyapunov(a, np.eye(n)) for a in slices]
    exact = from_frequencies(np.stack(each), units)

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    print("coefficients  evaluations  error")
    for name, method in METHODS.items():
        found = tx.fixed_point(smith, Q, method, max_evals=10_000, history=True)
        error = np.linalg.norm(found.x - exact) / np.linalg.norm(exact)
        print(f"{name:<14}{found.evals:<13}{error:.1e}")
        axes.loglog(range(1, found.evals + 1), found.history, label=name)
    axes.set(xlabel="evaluations", ylabel="residual")
    axes.legend()
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output)
    print(f"\nwrote {arguments.output}")


if __name__ == "__main__":
    main()
