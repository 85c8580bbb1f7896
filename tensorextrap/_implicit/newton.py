"""Implicit differentiation, as Newton steps that do not move.

At a fixed point the step x ← x + (I − J)⁻¹ (f(x) − x), with J held constant, keeps the value of
x and makes one more order of its derivatives exact. At a root the step is x ← x − J⁻¹ F(x). So
`order` recorded calls of the map give `order` derivatives, in either mode, for every tensor that
it reads, and the backward pass never calls the map, whose closure may have changed by then.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from .jacobian import Jacobian, Reporter

_FORWARD_MODE = -1  # is the id of no backward pass


@dataclass
class Newton:
    """What the Newton steps of one solution share."""

    jacobian: Jacobian
    order: int
    beyond: str  # the error for a derivative of higher order
    reporter: Reporter | None
    ndim: int  # of a packed state, as the caller sees it
    first_pass: int | None = None  # the first pass whose result can itself be differentiated

    def steps(self, x: Tensor, first: Tensor, residual: Callable[[Tensor], Tensor]) -> Tensor:
        """`x` with derivatives. `first` is its residual, which has been recorded already."""
        if self.jacobian.layout.leaves[0].mesh is not None:
            first = Pinned.apply(first, first)  # turns no gradient into zeros, as DTensor needs
        anchor = Refusal.apply(self.beyond, first)
        for step in range(1, max(self.order, 1) + 1):
            x = x + _Inverse.apply(_Term(self, step), first if step == 1 else residual(x), anchor)
        return x

    def in_first_derivative(self) -> bool:
        """Whether the running backward pass is known to take no higher derivative."""
        current = torch._C._current_graph_task_id()
        if self.first_pass is None and torch.is_grad_enabled():
            self.first_pass = current
        return self.first_pass in (None, current)


@dataclass(frozen=True)
class _Term:
    """The linear solve in the `depth`-th derivative of one Newton step."""

    newton: Newton
    step: int
    depth: int = 0
    transposed: bool = False
    vanishes: bool = True  # its right-hand side is zero, though the derivatives of that are not


class _Inverse(Function):
    """The linear map g ↦ (I − J)⁻¹ g, or −J⁻¹ g for a root, or the transpose of that.

    `anchor` is a zero that depends on the recorded call. It keeps autograd from freeing the graph
    of J before this node has run, refuses derivatives past the order, and has an axis for each
    vmap along which J varies.
    """

    @staticmethod
    def forward(term: _Term, g: Tensor, anchor: Tensor) -> Tensor:
        if term.vanishes:
            return torch.zeros_like(g)
        newton, jacobian = term.newton, term.newton.jacobian
        is_gradient = term.transposed and term.depth == 1 and term.step == newton.order
        reporter = newton.reporter if is_gradient else None

        def solve(g: Tensor) -> Tensor:
            packed = g.reshape(jacobian.layout.flat_shape)
            return jacobian.solve(packed, term.transposed, reporter).reshape(g.shape)

        for _ in range(g.ndim - anchor.ndim - newton.ndim):  # many right-hand sides for one J
            solve = torch.vmap(solve, anchor.ndim, anchor.ndim)
        return solve(g.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.term, _, anchor = inputs
        ctx.shape = output.shape
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(anchor)
        ctx.save_for_forward(anchor)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        term, newton, (anchor,) = ctx.term, ctx.term.newton, ctx.saved_tensors
        # The last step alone gives the first derivative; the others would add zero to it.
        vanishes = newton.in_first_derivative() and term.step < newton.order
        if grad is None or (vanishes and not torch.is_grad_enabled()):
            return None, None, None
        derived = _Term(newton, term.step, term.depth + 1, not term.transposed, vanishes)
        refusal = torch.zeros_like(anchor) if term.depth >= newton.order else None
        return None, _apply(derived, grad, anchor), refusal

    @staticmethod
    def jvp(ctx: Any, _: None, tangent: Tensor | None, anchor_tangent: Tensor | None) -> Tensor:
        term, newton, (anchor,) = ctx.term, ctx.term.newton, ctx.saved_tensors
        if term.depth >= newton.order and anchor_tangent is not None:
            raise NotImplementedError(newton.beyond)
        newton.first_pass = _FORWARD_MODE
        # Each step finds the derivatives of lower order exact already.
        vanishes = term.vanishes and not term.transposed and term.depth + 1 < term.step
        if tangent is None:
            tangent, vanishes = anchor.new_zeros(ctx.shape), True
        return _apply(replace(term, depth=term.depth + 1, vanishes=vanishes), tangent, anchor)

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int | None, ...], term: _Term, g: Tensor, anchor: Tensor
    ) -> tuple[Tensor, int]:
        """The axes of g become those of J, then those of further right-hand sides."""
        _, g_dim, anchor_dim = in_dims
        place = anchor.ndim if anchor_dim is None else 0
        if anchor_dim is not None:
            anchor = anchor.movedim(anchor_dim, 0)
        if g_dim is None:
            g, g_dim = g.expand(info.batch_size, *g.shape), 0
        return _Inverse.apply(term, g.movedim(g_dim, place), anchor), place


def _apply(term: _Term, g: Tensor, anchor: Tensor) -> Tensor:
    if not torch._C._functorch.is_legacy_batchedtensor(g):
        return _Inverse.apply(term, g, anchor)
    # `vectorize=True` and `is_grads_batched=True` use an older vmap, which has no rules to extend.
    many = torch._remove_batch_dim(g, 1, 1, anchor.ndim)
    return torch._add_batch_dim(_Inverse.apply(term, many, anchor), anchor.ndim, 1)


class Refusal(Function):
    """Zero, and an error for whoever asks for its gradient with respect to `anchors`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(message: str, *anchors: Tensor) -> Tensor:
        return anchors[0].new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(output)
        ctx.save_for_forward(output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[None, ...]:
        if grad is not None:
            raise NotImplementedError(ctx.message)
        return (None,) * len(ctx.needs_input_grad)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        return torch.zeros_like(ctx.saved_tensors[0])


class Pinned(Function):
    """Exactly `value`, with the derivatives of `carrier`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, carrier: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward()  # the generated vmap rule needs both calls
        ctx.save_for_forward()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, grad

    @staticmethod
    def jvp(ctx: Any, _: Tensor, tangent: Tensor) -> Tensor:
        return tangent
