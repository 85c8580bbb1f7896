"""Acceleration inside other libraries. An optional one is imported only when it is needed."""

from ._deepinv import accelerate_deepinv
from ._tensorly import parafac
from ._torchdeq import register_torchdeq

__all__ = ["accelerate_deepinv", "parafac", "register_torchdeq"]
