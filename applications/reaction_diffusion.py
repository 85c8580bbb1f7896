"""Implicit time steps of the Allen–Cahn equation, with and without a recycled subspace."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import tensorextrap as tx

DIFFUSION, STEP = 2e-3, 0.1


def implicit_euler(before: Tensor) -> tx.Operator[Tensor]:
    """A Jacobi sweep for u = before + STEP (DIFFUSION Δu + u − u³) on the periodic unit square."""
    coupling = STEP * DIFFUSION * len(before) ** 2

    def sweep(u: Tensor) -> Tensor:
        neighbours = sum(u.roll(shift, axis) for shift in (1, -1) for axis in (0, 1))
        return (before + STEP * (u - u**3) + coupling * neighbours) / (1 + 4 * coupling)

    return sweep


def evolve(u: Tensor, steps: int, space: tx.Subspace | None) -> tuple[Tensor, list[int]]:
    evaluations = []
    for _ in range(steps):
        solution = tx.fixed_point(implicit_euler(u), u, rtol=1e-8, recycle=space)
        u = solution.x
        evaluations.append(solution.evals)
    return u, evaluations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=96, help="grid points along each axis")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--output", type=Path, default=Path("output/reaction_diffusion.png"))
    arguments = parser.parse_args()

    x = torch.arange(arguments.size, dtype=torch.float64) * 2 * torch.pi / arguments.size
    start = 0.5 * x.sin()[:, None] * (2 * x).cos() + 0.3 * (x[:, None] + x).cos() + 0.05
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    picture, counts = figure.subplots(1, 2, width_ratios=(2, 3))
    fields = []
    print("history   evaluations a step")
    for name, space in [("fresh", None), ("recycled", tx.Subspace())]:
        u, evaluations = evolve(start, arguments.steps, space)
        fields.append(u)
        print(f"{name:<10}{sum(evaluations) / len(evaluations):.1f}")
        counts.plot(evaluations, label=name)
    print(f"largest difference  {(fields[0] - fields[1]).abs().max():.1e}")

    picture.imshow(fields[1].numpy(), cmap="RdBu", vmin=-1, vmax=1)
    picture.set(title=f"u at t = {STEP * arguments.steps:g}", xticks=[], yticks=[])
    counts.set(xlabel="time step", ylabel="evaluations", ylim=(0, None))
    counts.legend()
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output, dpi=90)


if __name__ == "__main__":
    main()
