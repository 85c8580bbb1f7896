"""The only code that touches long vectors: portable torch kernels, and fused C ones for the CPU."""

from .fused import FusedWindow, describe_kernels, is_fused
from .portable import PortableWindow
from .rules import Mixing, Move, Phase, Stopping, Verdict
from .window import Window

__all__ = [
    "FusedWindow",
    "Mixing",
    "Move",
    "Phase",
    "PortableWindow",
    "Stopping",
    "Verdict",
    "Window",
    "describe_kernels",
    "is_fused",
]
