"""Implicit differentiation, as Newton steps that do not move.

At a fixed point the step x ← x + (I − J)⁻¹ (f(x) − x), with J held constant, keeps the value of
x and makes one more order of its derivatives exact. So `order` recorded calls of f give `order`
derivatives for every tensor that f reads, and the backward pass never calls f, whose closure
may have changed by then.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from .._kernels import Verdict
from .._leaves import parts_of, rebuild
from .._loop import caller_level, iterate
from .._options import Options
from .._outcome import ConvergenceError, ConvergenceWarning
from .._solution import Solution
from .._state import Layout


@dataclass
class Chain:
    """What the Newton steps of one solution share."""

    layout: Layout
    options: Options
    order: int
    beyond: str  # the error for a derivative of higher order
    report: Callable[[Solution[Any]], object] | None
    copied: Sequence[int]  # the part of the state behind each copy that the map detaches
    twice: bool = False  # whether a backward pass has made a graph of its own

    def nothing(self, image: Tensor) -> Tensor | None:
        """No gradient. DTensor's autograd functions need that spelled out as zeros."""
        return None if self.layout.leaves[0].mesh is None else torch.zeros_like(image)


class NewtonStep(Function):
    """`graph` is f(x), x and the map's detached copies of x."""

    @staticmethod
    def forward(ctx: Any, chain: Chain, level: int, *graph: Tensor) -> Tensor:
        ctx.chain, ctx.level = chain, level
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*graph)
        return graph[1].clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        chain, graph = ctx.chain, ctx.saved_tensors
        copies = [None] * (len(graph) - 2)
        chain.twice |= torch.is_grad_enabled()
        last = ctx.level == chain.order
        # The last step alone gives the first derivative; the others would add zero to it.
        if grad is None or not (last or chain.twice):
            return None, None, chain.nothing(graph[0]), None, *copies
        report = chain.report if last else None
        u = _inverse(chain, 1, report, grad, graph)
        return None, None, u, grad - u if chain.twice and ctx.level > 1 else None, *copies


def _inverse(chain: Chain, depth: int, report: Any, g: Tensor, graph: Sequence[Tensor]) -> Tensor:
    """(I − Jᵀ)⁻¹ g in the first, third, ... backward pass, and (I − J)⁻¹ g in the others."""
    _refuse_vmap(g)
    u = _Inverse.apply(chain, depth, report, g, *graph)
    if depth >= chain.order and torch.is_grad_enabled():
        return u + Refusal.apply(chain.beyond, graph[0])
    return u


class _Inverse(Function):
    # Having the graph as an input keeps autograd from freeing it before this node has run.
    @staticmethod
    def forward(ctx: Any, chain: Chain, depth: int, report: Any, g: Tensor, *graph: Any) -> Tensor:
        ctx.chain, ctx.depth = chain, depth
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*graph)
        product = _vjp(chain, graph) if depth % 2 else _jvp(chain, graph)
        return _solve(chain, product, g.detach(), report)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        chain, graph = ctx.chain, ctx.saved_tensors
        v = None if grad is None else _inverse(chain, ctx.depth + 1, None, grad, graph)
        return None, None, None, v, chain.nothing(graph[0]), *[None] * (len(graph) - 1)


def _vjp(chain: Chain, graph: Sequence[Tensor]) -> Callable[[Tensor], Tensor]:
    image, *inputs = graph
    layout = chain.layout

    def product(u: Tensor) -> Tensor:
        direct, *copied = torch.autograd.grad(
            image,
            inputs,
            u,
            retain_graph=True,
            create_graph=torch.is_grad_enabled(),
            materialize_grads=True,
        )
        if not copied:
            return direct
        parts = parts_of(layout.unpack(direct), layout.outline, "the gradient")
        for i, grad in zip(chain.copied, copied, strict=True):
            parts[i] = parts[i] + grad.reshape(parts[i].shape)
        return layout.flatten(rebuild(layout.outline, iter(parts)))

    return product


def _jvp(chain: Chain, graph: Sequence[Tensor]) -> Callable[[Tensor], Tensor]:
    """Jv is the gradient of vᵀ(Jᵀu) with respect to u."""
    u = torch.zeros_like(graph[0], requires_grad=True)
    with torch.enable_grad():
        pulled = _vjp(chain, graph)(u)
    if not pulled.requires_grad:
        return torch.zeros_like
    return lambda v: torch.autograd.grad(pulled, u, v, retain_graph=True, materialize_grads=True)[0]


def _solve(chain: Chain, product: Callable[[Tensor], Tensor], g: Tensor, report: Any) -> Tensor:
    layout, options = chain.layout, chain.options
    # An overflow in g is routine under a GradScaler: it is passed on, and is not our failure.
    finite = g.isfinite()
    g = g.where(finite, 0)
    solution = iterate(
        lambda u: layout.unpack(g + product(layout.flatten(u))),
        layout.unpack(g),
        options._replace(on_failure="ignore"),
    )
    if report is not None:
        report(solution)
    if options.check_every and options.on_failure != "ignore" and not solution.converged.all():
        message = (
            "the gradient of fixed_point is inexact, since its backward solve, whose options are "
            f"backward=Implicit(...), has {solution.message}"
        )
        if options.on_failure == "raise":
            raise ConvergenceError(message, solution)
        warnings.warn(message, ConvergenceWarning, stacklevel=caller_level())
    u = layout.pack(solution.x)
    valid = finite.reshape(u.shape) & (solution._verdicts.reshape(-1, 1) <= Verdict.CONVERGED)
    return u.where(valid, torch.nan).view(layout.flat_shape)


def _refuse_vmap(grad: Tensor) -> None:
    functorch = torch._C._functorch
    if functorch.is_legacy_batchedtensor(grad) or functorch.is_functorch_wrapped_tensor(grad):
        raise NotImplementedError(
            "the backward solve of fixed_point cannot run under vmap; pass vectorize=False"
        )


class Refusal(Function):
    """Zero, and an error for whoever asks for its derivative with respect to `anchors`."""

    @staticmethod
    def forward(ctx: Any, message: str, *anchors: Tensor) -> Tensor:
        ctx.message = message
        ctx.set_materialize_grads(False)
        return torch.zeros((), device=anchors[0].device)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[None, ...]:
        if grad is not None:
            raise NotImplementedError(ctx.message)
        return (None,) * len(ctx.needs_input_grad)


class Pinned(Function):
    """Exactly `value`, with the derivatives of `carrier`."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, carrier: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, grad
