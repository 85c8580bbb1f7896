"""The picture on the front page: residuals on one map, for each solver at its best setting."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ._harness import OUTPUT
from ._peers import PEERS, Solver, count_evaluations, ours, plain
from ._suite import Problem, bratu_jacobi

BUDGET = 400
SHOWN = ("torchdeq Anderson, tuned", "torchdeq Broyden", "scipy anderson", "scipy newton_krylov")


def lowest_residuals(solver: Solver) -> Tensor:
    (f, x0), residuals = bratu_jacobi(), []

    def recorded(x: Tensor) -> Tensor:
        fx = f(x)
        residuals.append(float(torch.dist(fx, x)))
        return fx

    count_evaluations(solver, Problem("bratu", recorded, x0, 1e-8, False), BUDGET)
    return (torch.tensor(residuals) / residuals[0]).nan_to_num(1).cummin(0).values


def main(device: torch.device) -> None:
    figure = Figure(figsize=(7, 2.9), layout="constrained")
    axes = figure.subplots()
    solvers = {"tensorextrap": [ours], "plain iteration": [plain], **{n: PEERS[n] for n in SHOWN}}
    for name, settings in solvers.items():
        curve = min(map(lowest_residuals, settings), key=lambda it: (len(it), float(it[-1])))
        axes.semilogy(curve, label=name, linewidth=3 if settings == [ours] else 1.2)
    axes.set(xlabel="evaluations of the map", ylabel="residual", ylim=(1e-8, 2), xlim=(0, BUDGET))
    axes.set_title("Bratu's equation on a 50 × 50 grid, by Jacobi sweeps", fontsize=10)
    figure.legend(loc="outside right center", frameon=False)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "convergence.png", dpi=100)
    print(f"The picture is {OUTPUT / 'convergence.png'}.")
