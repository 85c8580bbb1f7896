"""Runs a formula of hundreds of small steps in a few dozen torch operations.

On a GPU a small operation costs its launch, whatever it computes. So the formula is recorded once,
its values become the rows of one matrix, and all rows of a kind that are ready are made together.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .symbols import Graph, Node


class _Wave(NamedTuple):
    """Rows that depend only on earlier waves. Their operands are fetched together."""

    operands: Any
    groups: list[tuple[str, int, int]]  # the kind, its number of rows and of operands
    # For lookups: offsets + digits · tests is the place in `tables` that names the row to take.
    offsets: Any
    digits: Any
    tables: Any


class Batched:
    """`formula` takes `count` vectors and returns several, treating each entry on its own."""

    def __init__(self, formula: Callable[..., Sequence[Any]], count: int) -> None:
        graph = Graph()
        inputs = [graph.input(place) for place in range(count)]
        outputs = [graph.symbol(value).node() for value in formula(*inputs)]
        nodes, heights = graph.nodes, _heights(graph.nodes, outputs)
        constants = [i for i in heights if nodes[i].kind == "constant"]
        given = [*(symbol.node() for symbol in inputs), *constants]
        rows = {node: row for row, node in enumerate(given)}
        waves = []
        while waiting := [i for i in heights if i not in rows]:
            ready = [i for i in waiting if all(j in rows for j in heights[i][1])]
            # Only kinds that hold up the longest chain run now; the others gather more rows first.
            longest = max(heights[i][0] for i in ready)
            kinds = sorted({nodes[i].kind for i in ready if heights[i][0] == longest})
            groups = {kind: [i for i in ready if nodes[i].kind == kind] for kind in kinds}
            waves.append(_plan(groups, nodes, rows))
        values = np.array([float(nodes[i].data) for i in constants])
        self._height, self._plan = len(rows), (values, waves, np.array([rows[i] for i in outputs]))
        self._placed: dict[Any, Any] = {}

    def __call__(self, *inputs: Tensor) -> Tensor:
        """The outputs as rows of a matrix, from matrices whose rows are the inputs."""
        like = inputs[0]
        constants, waves, outputs = self._on_device(like)
        batch, made = like.shape[1], sum(map(len, inputs)) + len(constants)
        rows = like.new_empty(self._height, batch)
        torch.cat([*inputs, constants[:, None].expand(-1, batch)], out=rows[:made])
        for wave in waves:
            operands, used = rows.index_select(0, wave.operands), 0
            for kind, count, arity in wave.groups:
                out = rows[made : made + count]
                if kind == "lookup":
                    places = torch.addmm(wave.offsets, wave.digits, operands[used : used + arity])
                    torch.gather(rows[:made], 0, wave.tables[places.long()], out=out)
                    used += arity
                else:
                    parts = operands[used : used + arity * count].view(arity, count, batch)
                    getattr(torch, kind)(*parts.unbind(), out=out)
                    used += arity * count
                made += count
        return rows.index_select(0, outputs)

    def _on_device(self, like: Tensor) -> Any:
        """The plan in tensors. Only the first use of a device copies anything to it."""

        def place(part: Any) -> Any:
            if not isinstance(part, np.ndarray):
                return part
            dtype = like.dtype if part.dtype.kind == "f" else torch.int64
            if like.is_meta:
                return like.new_empty(part.shape, dtype=dtype)
            return torch.tensor(part, dtype=dtype, device=like.device)

        plan = self._placed.get(like.device) if type(like) is Tensor else None
        if plan is None:
            constants, waves, outputs = self._plan
            plan = place(constants), [_Wave(*map(place, wave)) for wave in waves], place(outputs)
            if type(plan[0]) is Tensor and not like.is_meta:  # a tracer's do not outlive it
                self._placed[like.device] = plan
        return plan


def _heights(nodes: list[Node], outputs: list[int]) -> dict[int, tuple[int, list[int]]]:
    """For each node that the outputs need, the longest chain after it, and what it reads."""
    heights, found = dict.fromkeys(outputs, 0), {}
    for i in reversed(range(len(nodes))):
        if i in heights:
            reads = nodes[i].reads()
            found[i] = heights[i], reads
            for j in reads:
                heights[j] = max(heights.get(j, 0), heights[i] + 1)
    return found


def _plan(groups: dict[str, list[int]], nodes: list[Node], rows: dict[int, int]) -> _Wave:
    """The wave that makes these nodes, which are then given their `rows`."""
    operands: list[int] = []
    shapes, lookup = [], (None, None, None)
    for kind, members in groups.items():
        if kind == "lookup":
            tests = sorted({test for i in members for test in nodes[i].operands})
            lookup = _plan_lookups([nodes[i] for i in members], tests, rows)
            operands += tests
            shapes.append((kind, len(members), len(tests)))
        else:
            columns = list(zip(*(nodes[i].operands for i in members), strict=True))
            operands += [operand for column in columns for operand in column]
            shapes.append((kind, len(members), len(columns)))
        for i in members:
            rows[i] = len(rows)
    return _Wave(np.array([rows[i] for i in operands]), shapes, *lookup)


def _plan_lookups(lookups: list[Node], tests: list[int], rows: dict[int, int]) -> Any:
    digits = np.zeros((len(lookups), len(tests)))
    for row, node in zip(digits, lookups, strict=True):
        for power, test in enumerate(reversed(node.operands)):
            row[tests.index(test)] = 2**power
    tables = [np.frombuffer(node.data, np.int32) for node in lookups]
    offsets = np.cumsum([0.0, *map(len, tables[:-1])])[:, None]
    row_of = np.zeros(max(rows) + 1, np.int32)
    row_of[list(rows)] = list(rows.values())
    return offsets, digits, row_of[np.concatenate(tables)]
