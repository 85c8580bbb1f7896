"""Our layer and torchdeq's behind one interface, and the tuning of torchdeq's solvers.

Every solver gets the same model, seed and tolerance, forward and backward, with exact gradients.
"""

import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import torchdeq
from torch import Tensor, nn
from torchdeq.solver import get_solver, register_solver

import tensorextrap as tx

from ._harness import timed

MAX_EVALS = 200
SOLVES = ["Calls forward, backward", "Residual"]
# What is tried for each of torchdeq's solvers; the fastest that meets the tolerance is kept.
GRIDS: dict[str, list[dict[str, Any]]] = {
    "fixed_point_iter": [{"tau": tau} for tau in (1.0, 0.8, 0.6)],
    "anderson": [{}] + [{"m": m, "lam": lam} for m in (3, 6, 10) for lam in (1e-8, 1e-12)],
    "broyden": [{}, {"LBFGS_thres": 50}],
}

Maker = Callable[[nn.Module], nn.Module]


class Ours(nn.Module):
    """`log` has the steps and the worst relative residual of each solve, forward and backward."""

    def __init__(self, cell: nn.Module, tol: float, order: int = 2, **options: Any) -> None:
        super().__init__()
        self.log: list[tuple[int, Tensor]] = []
        backward = tx.Implicit(order=order, report=self._note)
        self.layer = tx.nn.FixedPoint(
            cell, rtol=tol, max_evals=MAX_EVALS, on_failure="ignore", backward=backward, **options
        )

    def _note(self, solution: tx.Solution[Tensor]) -> None:
        sizes = solution.x.detach().flatten(1).norm(dim=1)
        self.log.append((solution.evals, (solution.residual / sizes).max()))

    def forward(self, z0: Tensor, *inputs: Tensor) -> Tensor:
        z = self.layer(z0, *inputs)
        self._note(replace(self.layer.stats, x=z))
        return z


class Theirs(nn.Module):
    def __init__(self, cell: nn.Module, tol: float, solver: str, **settings: Any) -> None:
        super().__init__()
        self.log: list[tuple[int, Tensor]] = []
        self.cell, self.solver = cell, partial(get_solver(solver), **settings)
        register_solver("logged", self._solve)  # only so does its backward solve get the settings
        both = {"solver": "logged", "tol": tol, "stop_mode": "rel", "max_iter": MAX_EVALS}
        options = {f"{side}_{key}": value for side in "fb" for key, value in both.items()}
        self.deq = torchdeq.get_deq(ift=True, **options)

    def _solve(self, func: Callable[[Tensor], Tensor], x0: Tensor, **options: Any) -> Any:
        calls = 0

        def counted(z: Tensor) -> Tensor:
            nonlocal calls
            calls += 1
            return func(z)

        result = self.solver(counted, x0, **options)
        self.log.append((calls, result[2]["rel_lowest"].max()))
        return result

    def forward(self, z0: Tensor, *inputs: Tensor) -> Tensor:
        z = self.deq(lambda z: self.cell(z, *inputs), z0)[0][-1]
        calls, residual = self.log.pop()
        self.log.append((calls + 2, residual))  # like ours, it records two calls for the gradient
        return z


def summary(layer: nn.Module) -> list[str]:
    """Mean calls forward and backward, and the median over solves of the worst residual."""
    calls = [statistics.mean(evals for evals, _ in layer.log[side::2]) for side in (0, 1)]
    residual = statistics.median(float(worst) for _, worst in layer.log)
    return [f"{calls[0]:.0f}, {calls[1]:.0f}", f"{residual:.1e}"]


class Trial:
    """One training step of a partly trained model, on which solvers are tuned and compared."""

    def __init__(self, model: nn.Module, loss: Callable[[], Tensor]) -> None:
        self.model, self.loss, self.cell = model, loss, model.layer.layer.cell
        self.exact = self.gradient(partial(Ours, tol=2e-6))

    def gradient(self, make: Maker) -> Tensor:
        self.model.layer = make(self.cell)
        parts = torch.autograd.grad(self.loss(), [*self.model.parameters()], materialize_grads=True)
        return nn.utils.parameters_to_vector(part.contiguous() for part in parts)

    def error(self, make: Maker) -> str:
        """The relative error of the gradient."""
        return f"{(self.gradient(make) - self.exact).norm() / self.exact.norm():.0e}"

    def seconds(self, make: Maker, repeats: int) -> float:
        return timed(partial(self.gradient, make), repeats)[0]

    def solvers(self, tol: float) -> dict[str, Maker]:
        def merit(make: Maker) -> tuple[float, float]:
            try:
                seconds = self.seconds(make, 1)
            except torch.linalg.LinAlgError:
                return math.inf, math.inf
            worst = max(tol, *(float(r.nan_to_num(1e9)) for _, r in self.model.layer.log))
            return worst, seconds if worst > tol else min(seconds, self.seconds(make, 1))

        found = {"ours": partial(Ours, tol=tol), "ours, order=1": partial(Ours, tol=tol, order=1)}
        for solver, grid in GRIDS.items():
            make = partial(Theirs, tol=tol, solver=solver)
            best = min(grid, key=lambda settings: merit(partial(make, **settings)))
            label = "".join(f", {key}={value}" for key, value in best.items())
            found[f"torchdeq {solver}{label}"] = partial(make, **best)
        return found


def seconds_an_epoch(runs: dict[str, Iterator[float]], epochs: int) -> dict[str, float]:
    """The runs take turns, so that a machine whose speed drifts treats them alike."""
    totals = dict.fromkeys(runs, 0.0)
    for epoch in range(epochs):
        for name, run in runs.items():
            torch.manual_seed(epoch)
            totals[name] += timed(run.__next__, 1)[0]
    return {name: total / epochs for name, total in totals.items()}
