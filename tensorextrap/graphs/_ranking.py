"""The result of a ranking, and the report of its failure."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_count
from .._loop import caller_level
from .._outcome import ConvergenceError, ConvergenceWarning
from ._iteration import Iterate, Tally


@dataclass(frozen=True, eq=False)
class Ranking:
    """Scores of the nodes. Values for each sample have the shape of the batch."""

    x: Tensor
    """Probability vectors, (*batch, n), in float64."""
    residual: Tensor
    """The 1-norm of the change that one more step makes to `x`, as evaluated."""
    converged: Tensor
    evals: int
    """Passes over the links or the tensor's entries, whatever stage made them."""
    stage: Any
    """The name of the iteration that found `x`, or a NumPy array of names for a batch."""
    history: Tensor = field(repr=False)
    """The residual after each evaluation, (evals, *batch)."""
    nodes: Sequence[Hashable] = field(repr=False)
    """What each position of `x` stands for: a networkx graph's nodes, or else `range(n)`."""

    @property
    def message(self) -> str:
        """What happened, and what to try if that was not convergence."""
        if self.converged.all():
            return f"converged in {self.evals} evaluations"
        count, total = int((~self.converged).sum()), self.converged.numel()
        which = f"{count} of {total} samples " if total > 1 else ""
        return (
            f"{which}not converged after {self.evals} evaluations, residual "
            f"{float(self.residual.max()):.3g}: raise max_evals or tol, lower alpha, or use the "
            "default method"
        )

    def top(self, count: int = 10) -> list[tuple[Any, float]]:
        """The best nodes with their scores. Equal scores keep the order of the nodes."""
        check_count("count", count, 0)
        if self.x.ndim != 1:
            raise ValueError("top() ranks one vector; for a batch use x.topk(count)")
        scores, places = self.x.sort(descending=True, stable=True)
        best = zip(places[:count].tolist(), scores[:count].tolist(), strict=True)
        return [(self.nodes[place], score) for place, score in best]


def conclude(
    best: Iterate,
    stages: Sequence[str],
    tally: Tally,
    batch: tuple[int, ...],
    nodes: Sequence[Hashable],
    on_failure: str,
) -> Ranking:
    """Give the flat batch its shape back, and warn or raise if a sample has not converged."""
    x, _, residual = best
    residuals = torch.as_tensor(residual, device=x.device).reshape(batch)
    ranking = Ranking(
        x=x.reshape(*batch, -1).contiguous(),
        residual=residuals,
        converged=residuals <= tally.tol,
        evals=tally.evals,
        stage=np.array(stages, dtype=object).reshape(batch)[()],
        history=torch.as_tensor(np.array(tally.history), device=x.device).reshape(-1, *batch),
        nodes=nodes,
    )
    if on_failure != "ignore" and not (residual <= tally.tol).all():
        if on_failure == "raise":
            raise ConvergenceError(ranking.message, ranking)
        warnings.warn(ranking.message, ConvergenceWarning, stacklevel=caller_level())
    return ranking
