"""Operations on the rows of a batch (samples, n)."""

import torch
from torch import Tensor


def distance(x: Tensor, y: Tensor) -> Tensor:
    """‖x − y‖₁ of each row."""
    return (x - y).abs_().sum(1)


def onto_simplex(x: Tensor) -> Tensor:
    """Rows without their negative entries, scaled to sum to 1."""
    x = x.clamp(min=0)
    return x.div_(x.sum(1, keepdim=True))


def multiply(matrix: Tensor, rows: Tensor, factor: float = 1.0) -> Tensor:
    """`factor` times a sparse matrix times each row, laid out in memory as `rows` is."""
    if len(rows) == 1:
        product = rows.new_empty(matrix.shape[0])
        return product.addmv_(matrix, rows[0], beta=0, alpha=factor)[None]
    shape = matrix.shape[0], len(rows)
    columns = rows.new_empty(shape) if rows.stride(0) == 1 else rows.new_empty(shape[::-1]).T
    return torch.addmm(columns, matrix, rows.T, beta=0, alpha=factor, out=columns).T
