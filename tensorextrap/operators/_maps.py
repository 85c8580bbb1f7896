"""Maps for `fixed_point`. Each returns a tensor for a tensor and an array for an array."""

from typing import Any, Protocol

from torch import Tensor

from .._toolkit import Array, Values
from ._splittings import splitting_inverse
from ._system import Matrix, Product, System


class ArrayMap(Protocol):
    def __call__(self, x: Array, /) -> Array: ...


def affine(M: Matrix, c: Values) -> ArrayMap:
    """The map x ↦ M x + c.

    Parameters
    ----------
    M : matrix, LinearOperator or callable
        A square matrix from torch, NumPy or scipy, dense or sparse, or a function that applies one.
        A function is given tensors if `c` is a tensor, and arrays otherwise.
    c : array
        Of shape (n,) or (n, s).

    Returns
    -------
    callable
        The map, for states shaped like `c`.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorextrap as tx
    >>> step = tx.operators.affine([[0.0, 0.5], [0.5, 0.0]], [1.0, 1.0])
    >>> tx.fixed_point(step, np.zeros(2)).x.round(6).tolist()
    [2.0, 2.0]
    """
    system = System(M, c)
    return _as_map(system, lambda x: system.times(x) + system.b)


def splitting(A: Matrix, b: Values, kind: str = "jacobi", *, omega: float = 1.0) -> ArrayMap:
    """The map x ↦ x + M⁻¹(b − A x) of a splitting A = M − N. Its fixed point solves A x = b.

    Parameters
    ----------
    A : matrix, LinearOperator or callable
        In any form that `affine` takes. Only "richardson" does without its entries.
    b : array
        Of shape (n,) or (n, s).
    kind : {"richardson", "jacobi", "gauss-seidel", "sor", "ssor", "ilu"}
        The splitting.
    omega : float
        The relaxation factor.

    Returns
    -------
    callable
        The map, for states shaped like `b`.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorextrap as tx
    >>> step = tx.operators.splitting([[4.0, 1.0], [1.0, 3.0]], [6.0, 7.0], "gauss-seidel")
    >>> tx.fixed_point(step, np.zeros(2)).x.round(6).tolist()
    [1.0, 2.0]
    """
    system = System(A, b)
    return _correction(system, splitting_inverse(system, kind, omega))


def preconditioned(A: Matrix, b: Values, preconditioner: Matrix) -> ArrayMap:
    """The map x ↦ x + P(b − A x), where P approximates the inverse of A, as scipy's `M` does.

    Parameters
    ----------
    A, preconditioner : matrix, LinearOperator or callable
        A and P, in any form that `affine` takes.
    b : array
        Of shape (n,) or (n, s).

    Returns
    -------
    callable
        The map, for states shaped like `b`.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorextrap as tx
    >>> step = tx.operators.preconditioned([[4.0, 1.0], [1.0, 3.0]], [6.0, 7.0], lambda r: r / 4)
    >>> tx.fixed_point(step, np.zeros(2)).x.round(6).tolist()
    [1.0, 2.0]
    """
    system = System(A, b)
    return _correction(system, system.product(preconditioner, "the preconditioner"))


def _correction(system: System, inverse: Product) -> ArrayMap:
    return _as_map(system, lambda x: x + inverse(system.b - system.times(x)))


def _as_map(system: System, step: Product) -> ArrayMap:
    def apply(x: Any) -> Any:
        image = step(system.state(x, "the state"))
        return image if isinstance(x, Tensor) else image.numpy(force=True)

    return apply
