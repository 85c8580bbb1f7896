"""Dealings with `torch.compile` that do not import it: that alone takes a second."""

import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")


def untraced(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` outside any compiled graph. Compiled code that it calls stays compiled."""
    if "torch._dynamo" not in sys.modules:
        return function(*arguments)
    return _outside(function, *arguments)


def uncompiled(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` with all compilation off.

    A compiled backward pass has no second derivative, and may overwrite what it saved, so it
    cannot be run once for each step of a backward solve.
    """
    if "torch._dynamo" not in sys.modules:
        return function(*arguments)
    return _outside(_with_stance, function, *arguments)


def needs_one_graph() -> bool:
    """Whether the caller is being exported, or compiled with `fullgraph=True`.

    Otherwise a solve leaves the graph, which keeps every option and every kind of map open to it.
    """
    if torch.compiler.is_dynamo_compiling():
        return _forbids_breaks()
    return torch.compiler.is_exporting()


def may_assign() -> bool:
    """Whether traced code can leave its results on an object, as it cannot in a loop's body."""
    return not torch.compiler.is_exporting() and _is_outermost_graph()


def constant(function: Callable[P, T]) -> Callable[P, T]:
    """`torch.compiler.assume_constant_result`: the compiler runs `function` while it traces."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@constant
def _forbids_breaks() -> bool:
    tracer = _tracer()
    return bool(tracer.one_graph or tracer.export or tracer.error_on_graph_break)


@constant
def _is_outermost_graph() -> bool:
    return bool(_tracer().output.is_root_tracer())


def _tracer() -> Any:
    return sys.modules["torch._dynamo.symbolic_convert"].InstructionTranslator.current_tx()


@torch._disable_dynamo
def _outside(function: Callable[..., T], *arguments: Any) -> T:
    return function(*arguments)


def _with_stance(function: Callable[..., T], *arguments: Any) -> T:
    with torch.compiler.set_stance("force_eager"):
        return function(*arguments)
