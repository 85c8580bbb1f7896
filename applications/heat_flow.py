"""Heat in a channel: a flow carries it from a hot spot, past a conductor, to an insulated end."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import tensorextrap as tx
from tensorextrap.equations import Grid, solve_pde


def conductivity(x: Tensor, y: Tensor, u: Tensor) -> Tensor:
    block = torch.exp(-((((x - 1.2) ** 2 + (y - 0.35) ** 2) / 0.05) ** 2))
    return (1 + 9 * block) * (1 + u / 2)


def heater(x: Tensor, y: Tensor) -> Tensor:
    return 400 * torch.exp(-((x - 0.5) ** 2 + (y - 0.6) ** 2) / 0.01)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128, help="points across the finest grid")
    parser.add_argument("--output", type=Path, default=Path("output/heat_flow.png"))
    arguments = parser.parse_args()

    print("points across  evaluations  mean temperature")
    means = []
    for n in (arguments.size // 4, arguments.size // 2, arguments.size):
        grid = Grid(
            (2 * n, n), bounds=[(0, 2), (0, 1)], sides=[("dirichlet", "neumann"), "neumann"]
        )
        result = solve_pde(
            lambda u: 4 * u,  # the loss to the surroundings
            heater,
            grid,
            diffusion=conductivity,
            convection=(lambda x, y: 60 * y * (1 - y), 0.0),
        )
        means.append(result.x.mean())
        print(f"{n:<15}{result.evals:<13}{means[-1]:.6f}")
    limit = tx.extrapolate(means, tx.Richardson(ratio=2, exponents=(2, 4))).value
    order = ((means[1] - means[0]) / (means[2] - means[1])).log2()
    print(f"\nobserved order {order:.2f}, extrapolated mean {limit:.6f}")

    figure = Figure(figsize=(8, 3.8), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(axes.contourf(*grid.points, result.x, 30, cmap="inferno"), label="temperature")
    axes.set(aspect="equal", xlabel="x", ylabel="y")
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output)
    print(f"wrote {arguments.output}")


if __name__ == "__main__":
    main()
