"""The options that both rankings share."""

from typing import TYPE_CHECKING, Any, TypeAlias

import torch
from scipy.sparse import sparray, spmatrix
from torch import Tensor

from .._toolkit import Values, check_count, check_number, check_on_failure, either_tolerance

if TYPE_CHECKING:
    import networkx

Graph: TypeAlias = "Values | sparray | spmatrix | tuple[Values, Values] | networkx.Graph"

TOL = 1e-8


def check_options(
    alpha: float, tol: float, rtol: float | None, max_evals: int, on_failure: str
) -> float:
    """Check them, and return the tolerance. A probability vector's is both kinds at once."""
    check_number("alpha", alpha)
    if alpha >= 1:
        raise ValueError(f"alpha must be below 1, not {alpha}")
    check_count("max_evals", max_evals, 1)
    check_on_failure(on_failure)
    given = either_tolerance(None if tol == TOL else tol, rtol)
    if given is not None:
        check_number("tol", given)
    return TOL if given is None else float(given)


def device_of(source: Any, device: torch.device | str | None) -> torch.device:
    """The device that was asked for, or else the one that holds `source`."""
    first = source[0] if isinstance(source, tuple) and source else source
    return torch.device(device or (first.device if isinstance(first, Tensor) else "cpu"))
