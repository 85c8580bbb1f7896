"""The custom operators through which a traced graph drives the ordinary loop.

A graph can hold only tensors and constants. So the options travel as JSON, and a running solve
stays here, known to the graph by its ticket: its history is never copied.
"""

import itertools
import json
import threading
from collections.abc import Generator, Iterator, Mapping
from dataclasses import fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._algebra import Algebra
from .._leaves import parts_of, rebuild
from .._loop import iteration
from .._methods import Method
from .._options import Options
from .._outcome import OnFailure, report
from .._solution import Solution
from .eager import constant

NEW, FINISHED = -1, 0  # the tickets that stand for no running solve
_FORMAT = 1
_DEEPEST_NESTING = 8


def describe(outline: Any, options: Options, context: str) -> tuple[str, list[Tensor]]:
    """A solve as text, and the tensors to which the text refers. Dynamo can trace this."""
    tensors: list[Tensor] = []
    given = {name: getattr(options, name) for name in Options._fields}
    kept = {name: value for name, value in given.items() if value is not None and name != "args"}
    return _as_json([_FORMAT, context, _encode([outline, kept], tensors)]), tensors


@constant
def _as_json(value: Any) -> str:
    return json.dumps(value)


def _encode(value: Any, tensors: list[Tensor]) -> Any:
    if isinstance(value, Tensor):
        tensors.append(value.detach())
        return ["tensor", len(tensors) - 1]
    if isinstance(value, (Method, Algebra)):
        names = [item.name for item in fields(value) if item.init]  # type: ignore[arg-type]
        settings = {name: getattr(value, name) for name in names}
        return [type(value).__name__, _encode(settings, tensors)]
    if isinstance(value, Mapping):
        return ["dict", [_encode(pair, tensors) for pair in value.items()]]
    if isinstance(value, (tuple, list)):
        return ["tuple", [_encode(item, tensors) for item in value]]
    if value is None or isinstance(value, (bool, str)):
        return value
    if isinstance(value, (int, float)):
        from torch.fx.experimental.symbolic_shapes import guard_scalar

        return guard_scalar(value)  # the compiler may have made it a symbol
    raise TypeError(f"an option of a traced solve cannot hold a {type(value).__name__}")


def _decode(value: Any, tensors: list[Tensor]) -> Any:
    if not isinstance(value, list):
        return value
    kind, content = value
    if kind == "tensor":
        return tensors[content]
    if kind in ("dict", "tuple"):
        items = tuple(_decode(item, tensors) for item in content)
        return dict(items) if kind == "dict" else items
    for known in (*_descendants(Method), *_descendants(Algebra)):
        if known.__name__ == kind:
            return known(**_decode(content, tensors))
    raise ValueError(f"the program uses the method {kind}; import the module that defines it")


def _descendants(base: type) -> Iterator[type]:
    child: type
    for child in base.__subclasses__():
        yield child
        yield from _descendants(child)


class _Solve(NamedTuple):
    points: Generator[Any, Any, Solution[Any]]
    outline: Any
    on_failure: OnFailure
    context: str


class _Running(threading.local):
    def __init__(self) -> None:
        self.solves: dict[int, _Solve] = {}
        self.tickets = itertools.count(1)


_running = _Running()


def _begin(parts: list[Tensor], description: str, constants: list[Tensor]) -> int:
    version, context, encoded = json.loads(description)
    if version != _FORMAT:
        raise ValueError("the program was exported by a later release of tensorextrap")
    outline, settings = _decode(encoded, constants)
    options = Options(**{"check_every": None} | settings)
    x0 = rebuild(outline, (part.clone() for part in parts))
    points = iteration(x0, options._replace(on_failure="ignore"))
    next(points)  # x0, at which the graph has called the map already
    solves, ticket = _running.solves, next(_running.tickets)
    if len(solves) >= _DEEPEST_NESTING:  # then the oldest was abandoned when its map raised
        del solves[min(solves)]
    on_failure = options.on_failure if options.check_every else "ignore"
    solves[ticket] = _Solve(points, outline, on_failure, context)
    return ticket


def blank_summary(part: Tensor, batch_dims: int) -> list[Tensor]:
    """Room for the number of evaluations, and for each sample's residual and verdict."""
    wide = torch.float32 if part.device.type == "mps" else torch.float64
    per_sample = [part.new_zeros(part.shape[:batch_dims], dtype=wide) for _ in range(2)]
    return [torch.zeros((), dtype=torch.int64, device="cpu"), *per_sample]


def _step(
    carried: list[Tensor], images: list[Tensor], description: str, constants: list[Tensor]
) -> list[Tensor]:
    """`carried` is a ticket, a summary and the parts of a point. The result is the next such."""
    held, summary, parts = carried[0], [item.clone() for item in carried[1:4]], carried[4:]
    ticket = _begin(parts, description, constants) if int(held) == NEW else int(held)
    solve = _running.solves[ticket]
    try:
        x = solve.points.send(rebuild(solve.outline, iter(images)))
    except StopIteration as stop:
        del _running.solves[ticket]
        solution, ticket = stop.value, FINISHED
        report(solution, solve.on_failure, solve.context)
        x = solution.x
        summary[0].fill_(solution.evals)
        summary[1].copy_(solution.residual)
        summary[2].copy_(solution._verdicts)
    parts = [part.contiguous() for part in parts_of(x, solve.outline, "the state")]
    return [held.new_full((), ticket), *summary, *parts]


def _trace_step(carried: list[Tensor], *_: Any) -> list[Tensor]:
    # Inductor may overwrite the "donated" inputs of a backward graph, and applies their positions
    # to the body of a loop too, whose inputs the next step needs. It runs this just before.
    context = torch._guards.TracingContext.try_get()
    if context is not None and context.fw_metadata is not None:
        context.fw_metadata.bw_donated_idxs = []
    return [item.new_empty(item.shape) for item in carried]


def _refuse(grad: Tensor) -> Tensor:
    raise NotImplementedError(
        "an exported program has no gradient through a fixed point; train the model itself, "
        "with torch.compile if need be"
    )


_library = torch.library.Library("tensorextrap", "FRAGMENT")
for _schema, _kernel, _shapes in (
    (
        "resume_solve(Tensor[] carried, Tensor[] images, str description, Tensor[] constants) "
        "-> Tensor[]",
        _step,
        _trace_step,
    ),
    (
        "without_gradient(Tensor x, Tensor image) -> Tensor",
        lambda x, _: x.clone(),
        lambda x, _: torch.empty_like(x),
    ),
    ("refuse_gradient(Tensor grad) -> Tensor", _refuse, torch.empty_like),
):
    _name = _library.define(_schema)
    _library.impl(_name, _kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"tensorextrap::{_name}", _shapes, lib=_library)

# The error is an operator too, so that it is raised by a backward pass and not by tracing one.
torch.library.register_autograd(
    "tensorextrap::without_gradient",
    lambda ctx, grad: (None, torch.ops.tensorextrap.refuse_gradient(grad)),
    lib=_library,
)
