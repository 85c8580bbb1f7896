"""Completion of matrices and tensors by low-rank models."""

__all__: list[str] = []
