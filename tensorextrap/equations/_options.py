"""The options that the iterative solvers share."""

import torch

from .._toolkit import check_count, check_number, check_on_failure, either_tolerance


def check_options(
    tol: float | None, rtol: float | None, dtype: torch.dtype, max_evals: int, on_failure: str
) -> float:
    """Check them, and return the tolerance."""
    check_count("max_evals", max_evals, 1)
    check_on_failure(on_failure)
    tol = either_tolerance(tol, rtol)
    if tol is None:
        return 1e-8 if torch.finfo(dtype).bits == 64 else 1e-4
    check_number("tol", tol, positive=True)
    return tol
