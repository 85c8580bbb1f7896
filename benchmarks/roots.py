"""`tx.root` beside scipy's derivative-free root finders."""

import math
import statistics
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.optimize
import torch

import tensorextrap as tx

from . import _divergent
from ._harness import print_table
from ._systems import SYSTEMS, System, Vector
from .divergent import BUDGET, shown

REDUCTION = 1e-10
Finder = Callable[[Callable[[Vector], Vector], Vector], object]


class _Over(Exception):
    """The problem is solved, or the budget is spent."""


def count_evaluations(finder: Finder, system: System) -> float:
    (F, x0), norms = system, []

    def refereed(x: Vector) -> Vector:
        residual = F(x)
        norms.append(np.linalg.norm(residual))
        if norms[-1] <= REDUCTION * norms[0] or len(norms) == BUDGET:
            raise _Over
        return residual

    with warnings.catch_warnings(action="ignore"), suppress(_Over, ValueError, ArithmeticError):
        finder(refereed, x0.copy())
    return len(norms) if norms[-1] <= REDUCTION * norms[0] else math.inf


def _scipy(method: str, *settings: dict[str, object]) -> list[Finder]:
    return [partial(scipy.optimize.root, method=method, tol=1e-300, options=it) for it in settings]


_MIXINGS = [{"line_search": None, "jac_options": {"alpha": alpha}} for alpha in (-1, -0.1)]

# A peer scores the best of its settings on each problem.
FINDERS: dict[str, list[Finder]] = {
    "tx.root": [partial(tx.root, rtol=0.0, on_failure="ignore")],
    "hybr": _scipy("hybr", {"maxfev": BUDGET}),
    "anderson": _scipy("anderson", {}, *_MIXINGS),
    "broyden1": _scipy("broyden1", {}, *_MIXINGS),
    "newton_krylov": _scipy("krylov", {}),
    "df-sane": _scipy("df-sane", {}),
}


def of_map(problem: _divergent.Problem) -> System:
    def F(x: Vector) -> Vector:
        return problem.f(torch.tensor(x).view_as(problem.x0)).flatten().numpy() - x

    return F, problem.x0.flatten().numpy()


def race(systems: list[System]) -> np.ndarray:
    return np.array(
        [
            [min(count_evaluations(f, it) for f in finders) for finders in FINDERS.values()]
            for it in systems
        ]
    )


def summary(name: str, counts: np.ndarray) -> list[object]:
    def ratio(rival: np.ndarray) -> str:
        both = np.isfinite(counts[:, 0] + rival)
        return f"{statistics.geometric_mean(counts[both, 0] / rival[both]):.2f}"

    solved = np.isfinite(counts).sum(0)
    return [f"{name} ({len(counts)})", *solved, ratio(counts[:, 1]), ratio(counts[:, 2:].min(1))]


def main(device: torch.device) -> None:
    systems = [build() for build in SYSTEMS]
    classic, aside = race(systems), np.arange(len(systems)) % 3 == 2
    names = [
        b.__name__.replace("_", " ") + " †" * a
        for b, a in zip(SYSTEMS, aside.tolist(), strict=True)
    ]
    print_table(
        ["system", *FINDERS], ([n, *map(shown, c)] for n, c in zip(names, classic, strict=True))
    )
    parts = {
        "standard starts": classic,
        "of those, set aside †": classic[aside],
        "starts ten times as far": race([(F, 10 * x0) for F, x0 in systems]),
        "diverging maps, as f(x) − x": race([*map(of_map, _divergent.problems(molecules=False))]),
    }
    header = ["solved", *FINDERS, "evaluations / hybr", "/ best of the other four"]
    print_table(header, (summary(name, counts) for name, counts in parts.items()))
