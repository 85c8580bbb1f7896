"""Stand-ins for tensors with one number for each sample, which record what is done to them.

Arithmetic and comparisons become nodes of a graph. Logic and selection do not: a symbol is a table
that says, for each outcome of some comparisons, which node holds its value. So a long chain of
`&`, `|` and `where` ends as a single lookup. `batched.py` runs the graph.
"""

import itertools
import math
import operator
from collections.abc import Sequence
from functools import partialmethod
from typing import Any, NamedTuple

import numpy as np

MOST_TESTS = 12  # of one table, which has an entry for each of their outcomes
_MOST_CASES = 12  # of an operation that is applied to every node its operands may stand for
_COMPARISONS = ("lt", "le", "eq")


class Node(NamedTuple):
    kind: str  # "input", "constant", "lookup", or the name of a torch function
    operands: tuple[int, ...]  # of a lookup, its tests
    data: Any = None

    def reads(self) -> list[int]:
        named = nodes_in(np.frombuffer(self.data, np.int32)) if self.kind == "lookup" else []
        return [*self.operands, *named]


def nodes_in(table: np.ndarray) -> list[int]:
    return np.bincount(table.ravel()).nonzero()[0].tolist()


class Graph:
    """Nodes by number, each after its operands. Nodes 0 and 1 are those two constants."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.depths: list[int] = []  # the most lookups on a path to each node
        self._numbers: dict[Node, int] = {}
        for truth in (False, True):
            self.symbol(truth)

    def add(self, kind: str, operands: tuple[int, ...] = (), data: Any = None) -> int:
        if kind in _COMPARISONS and all(self.nodes[i].kind == "constant" for i in operands):
            return int(getattr(operator, kind)(*(float(self.nodes[i].data) for i in operands)))
        node = Node(kind, operands, data)
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
            deepest = max((self.depths[i] for i in node.reads()), default=0)
            self.depths.append(deepest + (kind == "lookup"))
        return self._numbers[node]

    def symbol(self, value: Any) -> "Symbol":
        if isinstance(value, Symbol):
            return value
        # As text, since −0.0 == 0.0.
        return Symbol(self, (), np.array(self.add("constant", (), repr(float(value)))))

    def input(self, place: int) -> "Symbol":
        return Symbol(self, (), np.array(self.add("input", (), place)))


class Symbol:
    """`table` has an axis of length 2 for each of the `tests`, which are nodes worth 0 or 1."""

    def __init__(self, graph: Graph, tests: Sequence[int], table: np.ndarray) -> None:
        for axis in reversed(range(len(tests))):
            halves = table.reshape(2**axis, 2, -1)
            if halves[:, 0].tobytes() == halves[:, 1].tobytes():
                tests, table = [*tests[:axis], *tests[axis + 1 :]], halves[:, 0]
        self.graph, self.tests = graph, tuple(tests)
        self.table = table.astype(np.int32).reshape((2,) * len(tests))

    def node(self) -> int:
        """A node that holds the value."""
        if not self.tests:
            return int(self.table)
        if self.table.ndim == 1 and self.table.tolist() == [0, 1]:
            return self.tests[0]
        return self.graph.add(*self.lookup())

    def lookup(self) -> Node:
        return Node("lookup", self.tests, self.table.tobytes())

    def _test(self, node: int) -> "Symbol":
        return Symbol(self.graph, (node,), np.arange(2))

    def _looked_up(self) -> "Symbol":
        if self.tests and self.table.max() <= 1:
            return self._test(self.node())
        return Symbol(self.graph, (), np.array(self.node()))

    def _worth_looking_up(self) -> tuple[bool, int, int]:
        """A lookup frees a table of its tests, but what follows must wait for it."""
        reads = [*self.tests, *nodes_in(self.table)]
        depth = max(self.graph.depths[i] for i in reads)
        return len(self.tests) > 1, -depth, len(self.tests)

    def _aligned(self, operands: Sequence[Any]) -> tuple[list[int], list[np.ndarray]]:
        """The tests of all operands, and tables that broadcast over them."""
        symbols = [self.graph.symbol(operand) for operand in operands]
        while len(tests := sorted({t for s in symbols for t in s.tests})) > MOST_TESTS:
            best = max(range(len(symbols)), key=lambda i: symbols[i]._worth_looking_up())
            symbols[best] = symbols[best]._looked_up()
        return tests, [s.table.reshape([1 + (t in s.tests) for t in tests]) for s in symbols]

    def _apply(self, kind: str, *operands: Any) -> "Symbol":
        symbols = [self.graph.symbol(operand) for operand in operands]
        if math.prod(len(nodes_in(symbol.table)) for symbol in symbols) > _MOST_CASES:
            symbols = [symbol._looked_up() for symbol in symbols]
        tests, tables = self._aligned(symbols)
        result = np.zeros((2,) * len(tests), np.int32)
        for case in itertools.product(*(nodes_in(table) for table in tables)):
            where = np.ones(result.shape, bool)
            for table, node in zip(tables, case, strict=True):
                where &= table == node
            if where.any():
                result[where] = self.graph.add(kind, case)
        return Symbol(self.graph, tests, result)

    def _compare(self, kind: str, *operands: Any) -> "Symbol":
        result = self._apply(kind, *operands)
        outcomes = [node for node in nodes_in(result.table) if node > 1]
        if len({*result.tests, *outcomes}) > MOST_TESTS:
            return self._test(result.node())
        tests, (table, *bits) = self._aligned([result, *map(self._test, outcomes)])
        for node, bit in zip(outcomes, bits, strict=True):
            table = np.where(table == node, bit, table)
        return Symbol(self.graph, tests, table)

    def _select(self, *operands: Any) -> "Symbol":
        tests, tables = self._aligned(operands)
        return Symbol(self.graph, tests, np.where(*tables))

    def _binary(self, kind: str, other: Any) -> "Symbol":
        return (self._compare if kind in _COMPARISONS else self._apply)(kind, self, other)

    def _reflected(self, kind: str, other: Any) -> "Symbol":
        return self.graph.symbol(other)._binary(kind, self)

    __lt__, __gt__ = partialmethod(_binary, "lt"), partialmethod(_reflected, "lt")
    __le__, __ge__ = partialmethod(_binary, "le"), partialmethod(_reflected, "le")
    __truediv__, __rtruediv__ = partialmethod(_binary, "div"), partialmethod(_reflected, "div")
    __mod__, copysign = partialmethod(_binary, "remainder"), partialmethod(_binary, "copysign")

    def __eq__(self, other: object) -> Any:
        return self._binary("eq", other)

    def __ne__(self, other: object) -> Any:
        return ~(self == other)

    def __bool__(self) -> bool:
        raise TypeError("a symbol has a value for each sample, so Python cannot branch on it")

    # Sums and products are all a + b · c, so that they can share one operation.
    def add(self, other: Any, alpha: Any = 1) -> "Symbol":
        return self._apply("addcmul", self, other, alpha)

    def __mul__(self, other: Any) -> "Symbol":
        return self._apply("addcmul", -0.0, self, other)

    __add__ = __radd__ = add
    __rmul__ = __mul__
    __sub__, __neg__ = partialmethod(add, alpha=-1), partialmethod(__mul__, -1)

    def __and__(self, other: Any) -> "Symbol":
        return self._select(self, other, False)

    def __or__(self, other: Any) -> "Symbol":
        return self._select(self, True, other)

    def __invert__(self) -> "Symbol":
        return self._select(self, False, True)

    def choose(self, if_true: Any, otherwise: Any) -> "Symbol":
        return self._select(self, if_true, otherwise)

    def where(self, condition: Any, other: Any) -> "Symbol":
        return self._select(condition, self, other)

    def masked_fill(self, condition: Any, value: Any) -> "Symbol":
        return self._select(condition, value, self)

    def abs(self) -> "Symbol":
        return self.copysign(1)

    # Likewise maxima and minima are all clamps.
    def clamp(self, min: Any = -math.inf, max: Any = math.inf) -> "Symbol":
        return self._apply("clamp", self, min, max)

    def maximum(self, other: Any) -> "Symbol":
        return self.clamp(min=other)

    def minimum(self, other: Any) -> "Symbol":
        return self.clamp(max=other)
