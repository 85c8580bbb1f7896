"""GraphML, GML and Pajek files, through networkx."""

import io
import re
from collections.abc import Iterator
from typing import Any

from .._extras import require
from .arrays import Array, check_length
from .source import Source


def read_graphml(data: bytes, source: Source) -> Array:
    with source.parsing("GraphML"):
        networkx = require("networkx", "formats")
        return _adjacency(networkx.read_graphml(io.BytesIO(data), force_multigraph=True))


def read_gml(text: str, source: Source) -> Array:
    # Published files repeat edges without saying so, and networkx would refuse them.
    if not re.search(r"\bmultigraph\s+\d", text):
        text = re.sub(r"\bgraph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
    with source.parsing("GML"):
        return _adjacency(require("networkx", "formats").parse_gml(text, label=None))


def read_pajek(text: str, source: Source) -> Array:
    """networkx gets one section at a time: given several, it takes edges for arcs."""
    networkx = require("networkx", "formats")
    graph = networkx.MultiDiGraph()
    with source.parsing("a Pajek network"):
        for section in re.split(r"(?m)^\*", re.sub(r"(?m)^[ \t]*(%.*)?\n", "", text))[1:]:
            title, *lines = section.strip().split("\n")
            kind, *sizes = title.lower().split()
            if kind == "vertices":
                check_length(count := int(sizes[0]), len(text) // 4, source)
                graph.add_nodes_from(map(str, range(1, count + 1)))
                for node, label in re.findall(r'(?m)^[ \t]*(\d+)[ \t]+(".*?"|\S+)', section):
                    graph.nodes[node]["label"] = label.strip('"')
            elif kind.removesuffix("list") in ("arcs", "edges", "matrix"):
                links = [" ".join(link) for link in _pajek_links(kind, lines)]
                title = "*edges" if kind.startswith("edges") else "*arcs"
                part = networkx.parse_pajek(["*vertices 0", title, *links])
                if not all(node in graph for node in part):
                    raise ValueError("a link leads to a vertex that does not exist")
                graph.add_edges_from(part.to_directed().edges(data=True))
        return _adjacency(graph)


def _pajek_links(kind: str, lines: list[str]) -> Iterator[tuple[str, ...]]:
    """Two vertices and a weight. networkx would take a weight that it cannot read for 1."""
    for row, cells in enumerate(map(str.split, lines), 1):
        if kind == "matrix":
            yield from ((str(row), str(i), w) for i, w in enumerate(cells, 1) if float(w))
        elif kind.endswith("list"):
            yield from ((cells[0], end) for end in cells[1:])
        else:
            yield cells[0], cells[1], str(float([*cells, "1"][2]))


def _adjacency(graph: Any) -> Array:
    """Nodes keep their ids, unless those only number them and each has a label of its own."""
    for *_, stated in graph.edges(data=True):
        tags = {k.lower(): v for k, v in (graph.graph.get("edge_default", {}) | stated).items()}
        stated["weight"] = float(tags.get("weight", tags.get("value", 1)))
    names = list(map(str, graph))
    labels = [str(tags.get("label") or tags.get("name", "")) for tags in graph.nodes.values()]
    if all(re.fullmatch(r"n?\d+", name) for name in names) and len({"", *labels}) > len(names):
        names = labels
    matrix = require("networkx", "formats").to_scipy_sparse_array(graph, dtype=float, format="coo")
    return Array(matrix, names=names)
