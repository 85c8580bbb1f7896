"""Runs a formula of hundreds of small steps in a few dozen torch operations.

On a GPU a small operation costs its launch, whatever it computes. So the formula is recorded once,
its values become the rows of one matrix, and all rows of a kind that are ready are made together.
"""

from collections.abc import Callable, Sequence
from functools import partial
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


class Program(NamedTuple):
    """Fill the rows of `inputs`, then run. Each run overwrites the rows of `outputs`."""

    inputs: Tensor
    operations: list[Callable[[], object]]
    outputs: Tensor

    def run(self) -> None:
        for operation in self.operations:
            operation()


class Batched:
    """`formula` takes `count` vectors and returns several, treating each entry on its own."""

    def __init__(self, formula: Callable[..., Sequence[Any]], count: int) -> None:
        graph = Graph()
        inputs = [graph.input(place) for place in range(count)]
        results = [graph.symbol(value).lookup() for value in formula(*inputs)]
        nodes = [*graph.nodes, *results]
        needed = _needed(graph.nodes, [i for result in results for i in result.reads()])
        constants = [i for i in needed if nodes[i].kind == "constant"]
        given = [*(symbol.node() for symbol in inputs), *constants]
        rows = {node: row for row, node in enumerate(given)}
        work = [(i, nodes[i].kind, reads) for i, reads in needed.items() if i not in rows]
        # The last wave looks up the outputs, in their order.
        schedule = [*_schedule(work), {"lookup": list(range(len(graph.nodes), len(nodes)))}]
        waves = [_plan(groups, nodes, rows) for groups in schedule]
        self._plan = (np.array([float(nodes[i].data) for i in constants]), waves)
        self._inputs, self._outputs, self._height = count, len(results), len(rows)
        self._placed: dict[Any, Any] = {}

    def bind(self, like: Tensor) -> "Program":
        """The operations, with buffers of their own, for vectors such as `like`."""
        constants, waves = self._on_device(like)
        batch, made = len(like), self._inputs + len(constants)
        rows = like.new_empty(self._height, batch)
        rows[self._inputs : made] = constants[:, None]
        room = like.new_empty(max(len(wave.operands) for wave in waves), batch)
        operations: list[Callable[[], object]] = []
        for wave in waves:
            operands, used = room[: len(wave.operands)], 0
            operations.append(partial(torch.index_select, rows, 0, wave.operands, out=operands))
            for kind, count, arity in wave.groups:
                out = rows[made : made + count]
                if kind == "lookup":
                    tests = operands[used : used + arity]
                    operations.append(partial(_look_up, wave, tests, rows[:made], out))
                    used += arity
                else:
                    parts = operands[used : used + arity * count].view(arity, count, batch)
                    operations.append(partial(getattr(torch, kind), *parts.unbind(), out=out))
                    used += arity * count
                made += count
        return Program(rows[: self._inputs], operations, rows[-self._outputs :])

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
            constants, waves = self._plan
            plan = place(constants), [_Wave(*map(place, wave)) for wave in waves]
            if type(plan[0]) is Tensor and not like.is_meta:  # a tracer's do not outlive it
                self._placed[like.device] = plan
        return plan


def _look_up(wave: _Wave, tests: Tensor, rows: Tensor, out: Tensor) -> None:
    places = torch.addmm(wave.offsets, wave.digits, tests)
    torch.gather(rows, 0, wave.tables[places.long()], out=out)


def _needed(nodes: list[Node], outputs: list[int]) -> dict[int, list[int]]:
    """The nodes that the outputs need, in order, and what each reads."""
    wanted, found = set(outputs), {}
    for i in reversed(range(len(nodes))):
        if i in wanted:
            found[i] = nodes[i].reads()
            wanted.update(found[i])
    return dict(reversed(found.items()))


def _schedule(work: list[tuple[int, str, list[int]]]) -> list[dict[str, list[int]]]:
    """The nodes of each wave by kind, for nodes given with their kinds and what they read.

    At first every wave may run every kind. Then kinds are struck out, the costly lookups first,
    wherever the work still gets done without further waves.
    """

    def earliest_waves() -> dict[int, int]:
        waves: dict[int, int] = {}
        for node, kind, reads in work:
            waves[node] = 1 + max([waves.get(i, -1) for i in reads])
            while (waves[node], kind) in struck:
                waves[node] += 1
        return waves

    struck: set[tuple[int, str]] = set()
    waves = earliest_waves()
    count = 1 + max(waves.values(), default=-1)
    for kind in sorted({kind for _, kind, _ in work}, key=lambda kind: (kind != "lookup", kind)):
        for wave in reversed(range(count)):
            struck.add((wave, kind))
            if any(waves[node] == wave and its == kind for node, its, _ in work):
                if max((later := earliest_waves()).values()) < count:
                    waves = later
                else:
                    struck.remove((wave, kind))
    groups: list[dict[str, list[int]]] = [{} for _ in range(count)]
    for node, kind, _ in work:
        groups[waves[node]].setdefault(kind, []).append(node)
    return groups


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
