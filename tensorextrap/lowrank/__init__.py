"""Completion of matrices and tensors by low-rank models."""

from ._complete import complete
from ._result import Completion

__all__ = ["Completion", "complete"]
