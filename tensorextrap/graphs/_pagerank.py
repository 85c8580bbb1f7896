"""PageRank: power steps while they are fast, then an accelerated iteration."""

import math
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from .. import Anderson, Implicit, Method, Plain, Progress
from .._toolkit import OnFailure, Values, check_choice, resolve
from ._distributions import Distribution, as_distributions
from ._gradients import differentiable
from ._inputs import as_graph
from ._links import as_links
from ._options import TOL, Graph, check_options, device_of
from ._ranking import Ranking, conclude
from ._stride import Stride
from ._tally import ROUNDING, Tally
from ._vectors import onto_simplex
from ._walk import Walk

# Where each power step shrinks the residual to this share, extrapolation does not repay its cost.
_FAST_RATE = 0.7
# The links that power steps must still have to visit for Gauss–Seidel to repay its setup.
_SETUP, _SETUP_PER_LINK, _SETUP_PER_NODE = 5_000_000, 25, 400
# A pass over the links is so cheap that a deeper history, or extrapolating after every pass,
# saves a few passes and loses time.
_DEFAULT, _STRIDE = Anderson(depth=10), 2
# Steps in which extrapolation must show a gain. At a higher α its gain is large but may come late.
_TRIAL, _TRIAL_ALPHA = 12, 0.9


def pagerank(
    adjacency: Graph,
    alpha: float | Tensor = 0.85,
    tol: float = TOL,
    *,
    rtol: float | None = None,
    personalization: Distribution = None,
    dangling: Distribution = None,
    weights: Values | None = None,
    weight: str | None = "weight",
    num_nodes: int | None = None,
    x0: Distribution = None,
    method: str | Method = "auto",
    iteration: Literal["auto", "power", "gauss-seidel"] = "auto",
    max_evals: int = 10_000,
    on_failure: OnFailure = "warn",
    device: torch.device | str | None = None,
) -> Ranking:
    """Find the probability vector x = α Pᵀ x + (1 − α) v, by which PageRank scores nodes.

    P is `adjacency` with its rows scaled to sum to 1. In grad mode the scores are differentiable in
    the weights, `alpha`, `personalization` and `dangling`, in memory that is linear in the edges.

    Parameters
    ----------
    adjacency : matrix, edge indices or graph
        Entry (i, j) weighs the link i → j. A torch, scipy or NumPy matrix; edge indices, as a
        (2, edges) array or a tuple (sources, targets); or a networkx graph.
    alpha : float or Tensor
        The probability of following a link.
    tol, rtol : float
        Two names for the bound on the 1-norm residual. The 1-norm error is at most tol / (1 − α).
    personalization : array or dict, optional
        v, as weights (*batch, n) or {node: weight}. Uniform by default.
    dangling : array or dict, optional
        Where the walk goes from a node with no links, in the same form. By default v.
    weights : array, optional
        One weight for each pair of edge indices. A string is taken as `weight`.
    weight : str or None
        The edge attribute of a networkx graph that holds the weights. None ignores the weights,
        as it does in networkx, and those of a matrix too.
    num_nodes : int, optional
        For edge indices. By default one more than the largest.
    x0 : array or dict, optional
        A start in the form of `personalization`, such as an earlier result. By default v.
    method : str or Method
        "plain" is the power method. A block method solves a batch as one block.
    iteration : {"auto", "power", "gauss-seidel"}
        What `method` accelerates. "auto" is the power step if a method is named, and otherwise
        whatever promises the least time.
    max_evals : int
        The most passes over the links.
    on_failure : {"warn", "raise", "ignore"}
        What to do if a sample does not converge.
    device : torch.device or str, optional
        Where to compute. By default the device of `adjacency`.

    Returns
    -------
    Ranking
        The scores `x`, of shape (*batch, n), in float64.

    Examples
    --------
    >>> import torch
    >>> from tensorextrap.graphs import pagerank
    >>> edges = torch.tensor([[0, 0, 1, 2], [1, 2, 2, 0]])
    >>> weights = torch.ones(4, requires_grad=True)
    >>> pagerank(edges, weights=weights).x[1].backward()
    >>> (weights.grad[:2] > 0).tolist()
    [True, False]
    """
    if isinstance(alpha, Tensor) and alpha.numel() != 1:
        raise ValueError(f"alpha must be one number, not a tensor of shape {tuple(alpha.shape)}")
    value = alpha.item() if isinstance(alpha, Tensor) else alpha
    tol = check_options(value, tol, rtol, max_evals, on_failure)
    check_choice("iteration", iteration, ("auto", "power", "gauss-seidel"))
    named = None if isinstance(method, str) and method.lower() == "auto" else resolve(method)
    device = device_of(adjacency, device)
    graph, nodes = as_graph(adjacency, weights, weight, num_nodes)
    batch, teleport, escape, start = as_distributions(personalization, dangling, x0, nodes, device)
    walk = Walk(as_links(graph, device), float(value), teleport, escape)
    tally = Tally(start, tol, max_evals)
    stage = _solve(walk, tally, named, iteration)

    inputs = walk.links.shares, alpha, teleport, escape
    if torch.is_grad_enabled() and any(isinstance(t, Tensor) and t.requires_grad for t in inputs):
        alpha = torch.as_tensor(alpha, dtype=torch.float64, device=device).reshape(())
        accuracy = max(tol, 10 * ROUNDING)
        backward = Implicit(_DEFAULT, rtol=accuracy, max_evals=max_evals, on_failure=on_failure)
        solution = differentiable(tally.x, walk, alpha, backward)
        tally.x = solution.x
        tally.record(tally.residual[None], solution.evals)
    return conclude(tally, [stage] * len(start), batch, nodes, on_failure)


@torch.no_grad()
def _solve(walk: Walk, tally: Tally, named: Method | None, iteration: str) -> str:
    """Bring the tally to its tolerance, and name the iteration that did so."""
    adaptive = named is None and iteration == "auto"
    stage = "power" if iteration == "auto" else iteration
    if named == Plain() and stage == "power":
        tally.solve(walk.step, tally.x, named)
        return stage
    power = Stride(walk.step)
    limit = {"callback": _once_slow()} if adaptive else {"max_evals": 1}
    tally.solve(power, tally.x, "plain", **limit)
    if tally.done:
        return stage
    if adaptive and _repays_sweeps(walk, tally):
        stage = "gauss-seidel"
    x, method, stride = power.iterates[-1], named or _DEFAULT, 1 if named else _STRIDE
    if stage == "gauss-seidel":
        x = walk.solve_by_sweeps(x, method, stride, tally)
    elif tally.left > stride:
        trial = _once_useless(walk.alpha) if adaptive and walk.alpha <= _TRIAL_ALPHA else None
        x, residuals = Stride(walk.step, stride).solve(
            x, method, tally.left - 1, tally.tol, callback=trial
        )
        tally.record(residuals, stride)
    # Power steps cannot leave the simplex, and they have the last word on the residual.
    tally.solve(walk.step, onto_simplex(x), "plain")
    return stage


def _once_slow() -> Callable[[Progress], bool]:
    worst = math.inf

    def is_slow(progress: Progress) -> bool:
        nonlocal worst
        before, worst = worst, max(progress.residual.tolist())
        return worst > _FAST_RATE * before

    return is_slow


def _once_useless(alpha: float) -> Callable[[Progress], bool]:
    """Stop where power steps would have done as well. They gain at least α; on a ring, no more."""
    first: Any = None

    def is_useless(progress: Progress) -> bool:
        nonlocal first
        first = progress.residual if first is None else first
        passes = _STRIDE * progress.evals
        gain = alpha ** (passes - _STRIDE) / 2
        return passes >= _TRIAL and bool((progress.residual > gain * first).all())

    return is_useless


def _repays_sweeps(walk: Walk, tally: Tally) -> bool:
    if not tally.x.is_cpu:  # their setup would take the graph to the host and back
        return False
    reduction = max(tally.tol, ROUNDING) / float(tally.residual.max())
    steps = math.log(reduction) / math.log(max(walk.alpha, _FAST_RATE))
    (samples, nodes), links = tally.x.shape, len(walk.links.matrix.values())
    return steps * links * samples > _SETUP + _SETUP_PER_LINK * links + _SETUP_PER_NODE * nodes
