"""Spread a few labels over a graph. The classes share its slow modes, so a block method pays."""

import argparse
from pathlib import Path

import networkx
import numpy as np
import scipy.sparse
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.neighbors import kneighbors_graph

import tensorextrap as tx

METHODS = {"plain": "plain", "auto": "auto", "block": tx.Auto(algebra=tx.Block())}


def karate_club() -> tuple[scipy.sparse.sparray, np.ndarray, list[int]]:
    """Zachary's friendships, the side that each member took, and the two leaders."""
    graph = networkx.karate_club_graph()
    sides = np.array([club == "Officer" for _, club in graph.nodes(data="club")], dtype=int)
    return networkx.to_scipy_sparse_array(graph), sides, [0, 33]


def digits() -> tuple[scipy.sparse.sparray, np.ndarray, list[int]]:
    """1,797 handwritten digits, each joined to its ten nearest. The first 30 are labelled."""
    images, labels = load_digits(return_X_y=True)
    nearest = scipy.sparse.csr_array(kneighbors_graph(images, 10))
    return nearest.maximum(nearest.T), labels, list(range(30))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--alpha", type=float, default=0.99)
    parser.add_argument("--output", type=Path, default=Path("output/label_propagation.png"))
    arguments = parser.parse_args()

    figure = Figure(figsize=(11, 4.5), layout="constrained")
    print("graph        method  evaluations  accuracy")
    for load, axes in zip((karate_club, digits), figure.subplots(1, 2), strict=True):
        links, labels, known = load()
        seeds = np.zeros((len(labels), labels.max() + 1))
        seeds[known, labels[known]] = 1
        # F = α S F + (1 − α) Y, with the links S normalised by the degrees at both ends.
        scale = scipy.sparse.diags_array(links.sum(1) ** -0.5)
        spread = arguments.alpha * scale @ links @ scale
        step = tx.operators.affine(spread, (1 - arguments.alpha) * seeds)
        for name, method in METHODS.items():
            found = tx.fixed_point(step, seeds, method, rtol=1e-8, max_evals=10_000, history=True)
            guesses = (found.x / found.x.sum(0)).argmax(1)  # each class gets the same total
            accuracy = np.delete(guesses == labels, known).mean()
            print(f"{load.__name__:<13}{name:<8}{found.evals:<13}{accuracy:.3f}")
            axes.loglog(range(1, found.evals + 1), found.history, label=name)
        axes.set(title=load.__name__.replace("_", " "), xlabel="evaluations", ylabel="residual")
        axes.legend()
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output)
    print(f"\nwrote {arguments.output}")


if __name__ == "__main__":
    main()
