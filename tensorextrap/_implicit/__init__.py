"""Derivatives of a fixed point with respect to whatever its map depends on."""

from .attach import solve
from .eager import may_assign, needs_one_graph, uncompiled, untraced
from .gradients import Implicit, Unrolled, check_options, resolve_backward
from .nested import tensors_in
from .transforms import suspended, unwrapped

__all__ = [
    "Implicit",
    "Unrolled",
    "check_options",
    "may_assign",
    "needs_one_graph",
    "resolve_backward",
    "solve",
    "suspended",
    "tensors_in",
    "uncompiled",
    "untraced",
    "unwrapped",
]
