"""Evaluations and time to solution of the default, beside every peer, on thirty maps."""

import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import torch

from ._harness import OUTPUT, print_table, timed
from ._peers import PEERS, Solver, count_evaluations, ours, plain
from ._suite import Problem, problems

BUDGET, PLAIN_BUDGET = 1000, 25_000
OURS = "tensorextrap"


@dataclass(frozen=True)
class Run:
    evals: float = math.inf
    seconds: float = math.inf


def best_run(settings: list[Solver], problem: Problem, budget: int) -> Run:
    """The setting with the fewest evaluations. Each gets only enough to beat the last."""
    best = Run()
    for solver in settings:
        work = partial(count_evaluations, solver, problem, int(min(budget, best.evals)))
        seconds, evals = timed(work, 1)
        if evals is not None:
            best = Run(evals, min(seconds, timed(work, 2)[0]) if seconds < 0.2 else seconds)
    return best


def race(problem: Problem) -> dict[str, Run]:
    runs = {OURS: best_run([ours], problem, BUDGET)}
    runs["plain"] = best_run([plain], problem, PLAIN_BUDGET)
    return runs | {name: best_run(settings, problem, BUDGET) for name, settings in PEERS.items()}


def best_rival(runs: dict[str, Run], measure: str) -> float:
    return min(getattr(run, measure) for name, run in runs.items() if name != OURS)


def shown(value: float, form: str = ",.0f") -> str:
    return format(value, form) if math.isfinite(value) else "–"


def rows(results: list[tuple[Problem, dict[str, Run]]]) -> Iterator[list[str]]:
    for problem in problems():
        runs = race(problem)
        results.append((problem, runs))
        yield [
            problem.name + " †" * problem.set_aside,
            f"{problem.x0.numel():,}",
            *(shown(run.evals) for run in runs.values()),
            shown(1e3 * runs[OURS].seconds, ",.1f"),
            shown(1e3 * best_rival(runs, "seconds"), ",.1f"),
        ]


def summary(name: str, results: list[dict[str, Run]]) -> list[object]:
    def mean_ratio(measure: str) -> str:
        ratios = [getattr(runs[OURS], measure) / best_rival(runs, measure) for runs in results]
        return f"{statistics.geometric_mean(r for r in ratios if 0 < r < math.inf):.2f}"

    own, rivals = zip(*((r[OURS].evals, best_rival(r, "evals")) for r in results), strict=True)
    return [
        f"{name} ({len(results)})",
        mean_ratio("evals"),
        sum(a <= b for a, b in zip(own, rivals, strict=True)),
        sum(b < a == math.inf for a, b in zip(own, rivals, strict=True)),
        f"{max(runs[OURS].evals / runs['plain'].evals for runs in results):.2f}",
        mean_ratio("seconds"),
    ]


def draw_profile(results: list[dict[str, Run]]) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
    factors = np.geomspace(1, 32, 300)
    for panel, measure in zip(panels, ("evals", "seconds"), strict=True):
        costs = np.array([[getattr(run, measure) for run in runs.values()] for runs in results])
        solved = costs[:, :, None] <= factors * np.nan_to_num(costs.min(1), posinf=0)[:, None, None]
        for name, shares in zip(results[0], solved.mean(0), strict=True):
            panel.plot(factors, shares, label=name, linewidth=3 if name == OURS else 1.2)
        panel.set_xscale("log", base=2)
        panel.xaxis.set_major_formatter("{x:g}×")
        panel.set_xlabel(f"{'evaluations' if measure == 'evals' else 'time'}, relative to the best")
    panels[0].set_ylabel("share of the problems solved")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "profile.png", dpi=90)


def main(device: torch.device) -> None:
    if device.type != "cpu":
        print("Most of these peers run on the CPU only.")
        return
    results: list[tuple[Problem, dict[str, Run]]] = []
    print_table(["map", "n", OURS, "plain", *PEERS, "our ms", "fastest other ms"], rows(results))
    parts = {
        "tuned on": [runs for problem, runs in results if not problem.set_aside],
        "set aside †": [runs for problem, runs in results if problem.set_aside],
        "all": [runs for _, runs in results],
    }
    header = ["problems", "evaluations / best other", "wins and ties", "solved only by others"]
    header += ["worst / plain", "time / fastest other"]
    print_table(header, (summary(name, part) for name, part in parts.items()))
    draw_profile(parts["all"])
