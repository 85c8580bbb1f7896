"""Multilinear PageRank: accelerated iterations, and continuation where they stall."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from .. import Anderson, Method
from .._toolkit import OnFailure, Values, check_choice, check_number, resolve
from ._continuation import continuation
from ._distributions import Distribution, as_distributions
from ._equation import Equation
from ._inputs import as_graph, on_host
from ._motifs import MOTIFS
from ._options import TOL, Graph, check_options, device_of
from ._ranking import Ranking, conclude
from ._stride import Stride, is_block
from ._tally import ROUNDING, Tally, solve_in_1_norm
from ._tensors import Dense, Transitions, as_transitions, sparse_transitions
from ._vectors import onto_simplex

_ITERATIONS = ("auto", "fixed-point", "shifted", "inner-outer", "continuation")
_DEFAULT = Anderson(depth=8)
_PATIENCE = 20  # evaluations without progress, after which continuation takes over
_INNER_REDUCTION = 1e-3


@torch.no_grad()
def multilinear_pagerank(
    P: Graph,
    alpha: float = 0.85,
    tol: float = TOL,
    *,
    rtol: float | None = None,
    personalization: Distribution = None,
    dangling: Distribution = None,
    weights: Values | None = None,
    weight: str | None = "weight",
    num_nodes: int | None = None,
    motif: Literal["paths", "triangles"] | None = None,
    batch_dims: int = 0,
    x0: Distribution = None,
    method: str | Method = "auto",
    iteration: Literal["auto", "fixed-point", "shifted", "inner-outer", "continuation"] = "auto",
    shift: float = 1.0,
    max_evals: int = 10_000,
    on_failure: OnFailure = "warn",
    device: torch.device | str | None = None,
) -> Ranking:
    """Find a probability vector x = α P(x, …, x) + (1 − α) v.

    For α ≥ 1/(order − 1) there may be more than one. No gradients are recorded.

    Parameters
    ----------
    P : tensor, array or graph
        Entry (i, j, k, …) weighs the step to i from (j, k, …), and fibres along the first axis are
        scaled to sum to 1. A dense or sparse tensor, or indices of shape (order, entries).
    alpha, tol, rtol, personalization, x0, on_failure, device
        As for `pagerank`.
    dangling : array or dict, optional
        What stands for a fibre of zeros. By default v.
    weights, weight, num_nodes
        As for `pagerank`. With indices, `weights` has one for each entry.
    motif : {"paths", "triangles"}, optional
        `P` is a graph, and the tensor holds its two-step paths or its triangles.
    batch_dims : int
        How many leading axes of a dense `P` index independent tensors.
    method : str or Method
        What accelerates the iteration. Block methods do not apply.
    iteration : {"auto", "fixed-point", "shifted", "inner-outer", "continuation"}
        "auto" is the fixed-point iteration. Unless a method is named, continuation in α then
        takes over for any sample that stalls.
    shift : float
        The γ of the shifted iteration x ← (f(x) + γ x) / (1 + γ).
    max_evals : int
        The most passes over the entries, for the whole batch.

    Returns
    -------
    Ranking
        The scores `x`, and the `stage` that found them.

    Examples
    --------
    >>> import networkx
    >>> from tensorextrap.graphs import multilinear_pagerank
    >>> ranking = multilinear_pagerank(networkx.karate_club_graph(), motif="triangles")
    >>> [node for node, score in ranking.top(2)]
    [33, 32]
    """
    tol = check_options(alpha, tol, rtol, max_evals, on_failure)
    check_choice("iteration", iteration, _ITERATIONS)
    check_choice("motif", motif, (None, *MOTIFS))
    check_number("shift", shift)
    automatic = isinstance(method, str) and method.lower() == "auto"
    chosen = _DEFAULT if automatic else resolve(method)
    if is_block(chosen):
        raise ValueError("a block method needs one linear map for all samples; use rre or mpe")
    device = device_of(P, device)
    tensor, nodes = _read(P, weights, weight, num_nodes, motif, batch_dims, device)
    batch, v, u, start = as_distributions(
        personalization, dangling, x0, nodes, device, tensor.batch
    )
    if isinstance(tensor, Dense) and len(tensor.entries) > 1 and tensor.batch != batch:
        raise ValueError(f"the batch shape {batch} must be that of the tensors, {tensor.batch}")
    tally = Tally(start, tol, max_evals)
    equation = Equation(tensor, float(alpha), v, v if u is None else u, tally)

    stages = ["fixed-point" if iteration == "auto" else iteration] * len(start)
    falls_back = automatic and iteration == "auto"
    if iteration in ("shifted", "inner-outer"):
        _solve_by_another_map(equation, chosen, float(shift) if iteration == "shifted" else None)
    elif iteration == "continuation":
        equation.measure(start)
    else:
        patience = _PATIENCE if falls_back else None
        tally.solve(equation.step, start, chosen, project=onto_simplex, patience=patience)
    if falls_back or iteration == "continuation":
        for sample, before in enumerate(tally.residual.tolist()):
            if before > tol and tally.left:
                continuation(equation.select(sample))
                if tally.residual[sample] < before:
                    stages[sample] = "continuation"
    return conclude(tally, stages, batch, nodes, on_failure)


def _read(
    P: Any,
    weights: Any,
    weight: str | None,
    num_nodes: int | None,
    motif: str | None,
    batch_dims: int,
    device: torch.device,
) -> tuple[Transitions, Sequence[Hashable]]:
    if motif is None:
        if weight != "weight":
            raise ValueError("weight is for a graph, which needs a motif")
        tensor = as_transitions(P, weights, num_nodes, batch_dims, device)
        return tensor, range(tensor.n)
    if batch_dims:
        raise ValueError("batch_dims needs a dense tensor")
    links, nodes = as_graph(P, weights, weight, num_nodes)
    indices, values = MOTIFS[motif](on_host(links))
    if not len(values):
        raise ValueError(f"the graph has no {motif}")
    return sparse_transitions(indices, values, len(nodes), device), nodes


def _solve_by_another_map(equation: Equation, method: Method, shift: float | None) -> None:
    """The shifted iteration or, with no `shift`, the inner-outer one.

    Their steps say little of the equation's own residual, so the tally decides when to stop.
    """
    tally, beta = equation.tally, equation.alpha / (equation.tensor.order - 1)

    def solve(step: Any, x: Tensor, **options: Any) -> None:
        options |= {"max_evals": tally.left, "callback": lambda _: tally.done}
        solve_in_1_norm(step, x, method, project=onto_simplex, **options)

    def outer(x: Tensor) -> Tensor:
        """The y with y = β f(y) + (1 − β) x, which this β makes a contraction."""
        inner = Stride(lambda y: x.lerp(equation.measure(y), beta))
        solve(inner, x, rtol=_INNER_REDUCTION, atol=ROUNDING, relative_to="first")
        return inner.iterates[-1]

    if shift is None:
        solve(outer, tally.x)
    else:
        solve(lambda x: x.lerp(equation.measure(x), 1 / (1 + shift)), tally.x)
