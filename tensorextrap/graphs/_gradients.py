"""Derivatives of PageRank, in memory that is linear in the edges.

torch's own sparse product forms a dense n×n gradient for some layouts, and a product by gathering
keeps a number for every edge and sample. This one keeps neither.
"""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from .. import Implicit, Solution, fixed_point
from ..operators._matrices import compressed_rows
from ._links import row_starts
from ._vectors import multiply
from ._walk import Walk


def differentiable(x: Tensor, walk: Walk, alpha: Tensor, backward: Implicit) -> Solution[Tensor]:
    """The solution `x`, with derivatives in the weights, `alpha` and the walk's distributions."""
    shares, pattern = walk.links.shares, _Pattern(walk.links.matrix)
    escape = walk.teleport if walk.escape is None else walk.escape

    def step(x: Tensor) -> Tensor:
        followed = x @ shares if shares.ndim == 2 else _product(pattern, shares, x)
        dangling = (1 - followed.sum(1, keepdim=True)) * escape
        return alpha * (followed + dangling) + (1 - alpha) * walk.teleport

    options: dict[str, Any] = {"max_evals": 1, "batch_dims": 1, "on_failure": "ignore"}
    return fixed_point(step, x, "plain", backward=backward, **options)


class _Pattern:
    """The places of the entries of a square CSR matrix."""

    def __init__(self, matrix: Tensor) -> None:
        self.starts, self.columns = matrix.crow_indices(), matrix.col_indices()
        self.n = len(self.starts) - 1

    def filled(self, values: Tensor) -> Tensor:
        return compressed_rows(self.starts, self.columns, values.detach(), (self.n, self.n))

    @functools.cached_property
    def rows(self) -> Tensor:
        return torch.repeat_interleave(self.starts.diff(), output_size=len(self.columns))

    @functools.cached_property
    def transposed(self) -> tuple["_Pattern", Tensor]:
        """The pattern of the transpose, and which of our entries each of its entries is."""
        rows, order = self.columns.sort(stable=True)
        parts = row_starts(rows, self.n), self.rows[order], order
        return _Pattern(compressed_rows(*parts, (self.n, self.n))), order


def _product(pattern: _Pattern, values: Tensor, x: Tensor) -> Tensor:
    """The matrix of `values` times each row of `x`.

    Each factor has a node of its own, so that the many backward passes which want only the
    gradient of x skip that of the values. The other factor travels in a list, which hides it from
    that node but keeps its graph for higher derivatives.
    """
    return _InVector.apply(x, pattern, [values]) + _InValues.apply(values, pattern, [x])


class _InVector(Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, pattern: _Pattern, hidden: list[Tensor]) -> Tensor:
        ctx.pattern, (ctx.values,), ctx.matrix = pattern, hidden, None
        return multiply(pattern.filled(ctx.values), x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        pattern, order = ctx.pattern.transposed
        if torch.is_grad_enabled():
            return _product(pattern, ctx.values[order], grad), None, None
        if ctx.matrix is None:
            ctx.matrix = pattern.filled(ctx.values[order])
        return multiply(ctx.matrix, grad.contiguous()), None, None


class _InValues(Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, pattern: _Pattern, hidden: list[Tensor]) -> Tensor:
        ctx.pattern, (ctx.x,) = pattern, hidden
        return torch.zeros_like(ctx.x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        rows, columns = ctx.pattern.rows, ctx.pattern.columns
        total = grad.new_zeros(len(columns))
        for each, x in zip(grad, ctx.x, strict=True):
            total.addcmul_(each.index_select(0, rows), x.index_select(0, columns))
        return total, None, None
