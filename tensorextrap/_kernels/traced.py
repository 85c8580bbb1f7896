"""The step as a custom operator: one node of a compiled graph, which runs the fastest kernels."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._shards import Shards
from .rules import Mixing, Row, Stopping
from .window import Window

_library = torch.library.Library("tensorextrap", "FRAGMENT")


def traced_step(
    window: Window, fx: Tensor | None, residual: Tensor | None, trend: Tensor | None
) -> Tensor:
    """`window.step`, for code that is being compiled."""
    buffers = (window.rows, window.table, window.gram, window.weights)
    inputs = [None if each is None else each.detach() for each in (fx, residual, trend)]
    settings = [float(value) for value in (window.eps, *window.mixing, *window.stopping)]
    group = None if window.shards.group is None else window.shards.group.group_name
    out = torch.ops.tensorextrap.step(
        *buffers, *inputs, window.steps, window.offset, settings, group
    )
    window.steps += 1
    return out


def register(make_window: Callable[..., Window]) -> None:
    _library.define(
        "step(Tensor(a!) rows, Tensor(b!) table, Tensor(c!) gram, Tensor(d!)? weights, Tensor? fx, "
        "Tensor? residual, Tensor? trend, SymInt steps, int offset, float[] settings, str? group) "
        "-> Tensor",
        tags=[torch.Tag.needs_fixed_stride_order],
    )
    _library.impl("step", partial(_step, make_window), "CompositeExplicitAutograd")
    torch.library.register_fake("tensorextrap::step", _blank_proposal, lib=_library)


def _blank_proposal(rows: Tensor, *operands: Any) -> Tensor:
    fx, residual = operands[3:5]
    return rows.new_empty((residual if fx is None else fx).shape)


def _read(record: Any, values: Iterator[float]) -> Any:
    return record._make(kind(next(values)) for kind in record.__annotations__.values())


def _step(make_window: Callable[..., Window], rows: Tensor, *operands: Any) -> Tensor:
    table, gram, weights, fx, residual, trend, steps, offset, (eps, *settings), group = operands
    values = iter(settings)
    mixing, stopping = _read(Mixing, values), _read(Stopping, values)
    shards = Shards(group and torch.distributed.distributed_c10d._resolve_process_group(group))
    # A window of no samples allocates nothing. It then takes over the graph's buffers.
    window = make_window(rows[:0, 0], 0, rows.shape[2], mixing, stopping, eps, shards)
    window.batch, window.shape = len(rows), (residual if fx is None else fx).shape
    window.rows, window.table, window.gram, window.weights = rows, table, gram, weights
    window.steps, window.offset = steps, offset
    proposal = window.step(fx, residual, trend)
    if window.turn != window.steps % 2:  # these kernels leave the two points in their rows
        points = rows.narrow(1, 2 * mixing.depth + Row.POINTS, 2)
        points.copy_(points.flip(1))
    return proposal
