"""A square matrix and its right-hand sides, checked and brought to one dtype and device."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy.sparse import sparray, spmatrix
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from .._toolkit import Values
from ._matrices import as_dense, as_matrix

Product = Callable[[Tensor], Tensor]
Matrix: TypeAlias = Values | sparray | spmatrix | LinearOperator | Callable[..., Values]


class System:
    """A x = b, with `b` of shape (n,) or (n, s). `matrix` is None if only products are known."""

    def __init__(self, A: Any, b: Any) -> None:
        self.numpy = not isinstance(b, Tensor)
        b = as_dense(b, "the right-hand side")
        device = A.device if self.numpy and isinstance(A, Tensor) else b.device
        if b.ndim not in (1, 2) or b.numel() == 0:
            raise ValueError(
                f"the right-hand side must have shape (n,) or (n, s), not {tuple(b.shape)}"
            )
        require_finite(b, "the right-hand side")
        matrix = None if callable(A) else as_matrix(A, device=device)
        if isinstance(A, LinearOperator):
            dtype = working_dtype(b, as_dense(np.empty(0, A.dtype), "the matrix"))
        else:
            dtype = working_dtype(b) if matrix is None else working_dtype(b, matrix)
        self.b = b.to(device, dtype)
        self.matrix = None if matrix is None else matrix.to(dtype)
        self.times = self.product(A if matrix is None else self.matrix, "the matrix")

    def product(self, operand: Any, name: str) -> Product:
        """x ↦ operand·x, for a matrix, a `LinearOperator` or a function of arrays like `b`."""
        if not callable(operand):
            operand = as_matrix(operand, device=self.b.device)
        size = len(self.b)
        if (shape := tuple(getattr(operand, "shape", (size, size)))) != (size, size):
            raise ValueError(
                f"{name} must be {size}×{size}, as the right-hand side has {size} rows; "
                f"it is {'×'.join(map(str, shape))}"
            )
        if isinstance(operand, Tensor):
            require_finite(operand, name)
            return self.cast(operand, name).matmul
        on_host = self.numpy or isinstance(operand, LinearOperator)

        def apply(x: Tensor) -> Tensor:
            x = x.clone()  # the function may work in place
            result = as_dense(operand(to_numpy(x) if on_host else x), f"the product with {name}")
            if result.shape != x.shape:
                raise ValueError(f"{name} turned shape {tuple(x.shape)} into {tuple(result.shape)}")
            return self.cast(result, name).clone()  # or reuse its output

        return apply

    def cast(self, values: Tensor, name: str) -> Tensor:
        if values.is_complex() and not self.b.is_complex():
            raise TypeError(f"{name} is complex, so the right-hand side must be complex too")
        return values.to(self.b.device, self.b.dtype)

    def state(self, x: Any, name: str) -> Tensor:
        """`x` as a tensor like `b`."""
        x = as_dense(x, name)
        if x.shape != self.b.shape:
            raise ValueError(
                f"{name} must have the right-hand side's shape {tuple(self.b.shape)}, "
                f"not {tuple(x.shape)}"
            )
        return self.cast(x, name)


def to_numpy(x: Tensor) -> np.ndarray:
    """Refuse to detach: the implicit gradient would be wrong, not merely missing."""
    if x.requires_grad and torch.is_grad_enabled():
        raise TypeError("cannot differentiate a product made by NumPy or scipy; use no_grad")
    return x.numpy(force=True)


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """The widest floating dtype among `tensors`, at least float32; float64 if there is none."""
    dtypes = [t.dtype for t in tensors if t.is_floating_point() or t.is_complex()]
    return functools.reduce(torch.promote_types, dtypes, torch.float32 if dtypes else torch.float64)


def require_finite(values: Tensor, name: str) -> None:
    entries = values.detach().values().detach() if values.is_sparse_csr else values
    if not entries.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity")
