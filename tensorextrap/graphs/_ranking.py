"""The result of a ranking, and the report of its failure."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import Outcome
from .._toolkit import OnFailure, check_count, describe, report
from ._tally import Tally

_ADVICE = "raise max_evals or tol, lower alpha, or use the default method"


@dataclass(frozen=True, eq=False)
class Ranking(Outcome):
    """Scores of the nodes. Values for each sample have the shape of the batch.

    Attributes
    ----------
    x : Tensor
        Probability vectors, (*batch, n), in float64. After a failure they are the best found.
    residual : Tensor
        The 1-norm of the change that one more step makes to `x`, as evaluated.
    converged : Tensor
        Whether `residual` is within the tolerance.
    evals : int
        Passes over the links or the tensor's entries, whatever stage made them.
    stage : str or numpy.ndarray
        The name of the iteration that found `x`, or an array of names for a batch.
    history : Tensor
        The residual after each evaluation, (evals, *batch). Between extrapolations and during
        sweeps it is an estimate.
    nodes : sequence
        What each position of `x` stands for: a networkx graph's nodes, or else `range(n)`.

    Examples
    --------
    >>> from tensorextrap.graphs import pagerank
    >>> ranking = pagerank([[0, 1], [1, 0]])
    >>> ranking.x.tolist(), bool(ranking.converged)
    ([0.5, 0.5], True)
    """

    x: Tensor
    residual: Tensor
    converged: Tensor
    evals: int
    stage: Any
    history: Tensor = field(repr=False)
    nodes: Sequence[Hashable] = field(repr=False)

    @property
    def message(self) -> str:
        """What happened, and what to try if that was not convergence."""
        return describe(self.converged, self.residual, self.evals, _ADVICE)

    def top(self, count: int = 10) -> list[tuple[Any, float]]:
        """The best nodes of a single ranking. Equal scores keep the order of the nodes.

        Parameters
        ----------
        count : int
            How many to list.

        Returns
        -------
        list of (node, float)
            Each node with its score, from the highest down.

        Examples
        --------
        >>> from tensorextrap.graphs import pagerank
        >>> [node for node, score in pagerank(([0, 1, 2], [2, 2, 1])).top(2)]
        [2, 1]
        """
        check_count("count", count, 0)
        if self.x.ndim != 1:
            raise ValueError("top() ranks one vector; for a batch use x.topk(count)")
        scores, places = self.x.sort(descending=True, stable=True)
        best = zip(places[:count].tolist(), scores[:count].tolist(), strict=True)
        return [(self.nodes[place], score) for place, score in best]


def conclude(
    tally: Tally,
    stages: Sequence[str],
    batch: tuple[int, ...],
    nodes: Sequence[Hashable],
    on_failure: OnFailure,
) -> Ranking:
    """Give the flat batch its shape back, and warn or raise if a sample has not converged."""
    residual = tally.residual.reshape(batch)
    ranking = Ranking(
        x=tally.x.reshape(*batch, -1).contiguous(),
        residual=residual,
        converged=residual <= tally.tol,
        evals=tally.evals,
        stage=np.array(stages, dtype=object).reshape(batch)[()],
        history=torch.cat(tally.history).reshape(-1, *batch),
        nodes=nodes,
    )
    report(ranking, on_failure)
    return ranking
