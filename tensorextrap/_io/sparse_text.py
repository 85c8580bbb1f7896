"""Matrix Market and Harwell–Boeing files.

scipy's readers are not used. `mmread` stops at the first character that it does not know, so that
1,5 and 1.0D+03 both become 1. `hb_read` refuses symmetric, pattern and complex matrices.
"""

import re

import numpy as np
import scipy.sparse

from .arrays import Array, check_length, checked, choose
from .source import Source
from .table import Table

BANNER = re.compile(r"^[ \t]*%%?[ \t]*MatrixMarket\b(.*)", re.IGNORECASE | re.MULTILINE)
HARWELL_BOEING = re.compile(
    r".*\n[ \d]+\n([rcpi][suhzr][ae]) +\d+ +\d+ +\d+.*\n *\(", re.IGNORECASE
)

_PARTS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}
_WORDS = (("matrix", "vector"), ("coordinate", "array"), tuple(_PARTS), ("general", *_MIRRORS))


def read_matrix_market(text: str, source: Source) -> Array:
    banner = BANNER.search(text, 0, 65536)
    kind, layout, field, symmetry = words = [
        *(banner[1].lower().split() if banner else ["?"] * 3),
        "general",
        "",
        "",
        "",
    ][:4]
    for word, choices in zip(words, _WORDS, strict=True):
        if word not in choices:
            raise ValueError(f"{source}, line 1: expected {' or '.join(choices)} in the banner")
    axes, sparse = 1 if kind == "vector" else 2, layout == "coordinate"
    kinds: list[type] = [int] * axes * sparse + [float] * (_PARTS[field] or not sparse)
    table = Table.of(text, source, len(kinds))
    line, cells = next(table.rows(), (1, []))
    where = f"{source}, line {line}"
    if len(cells) != axes + sparse or not all(re.fullmatch(r"\d{1,30}", cell) for cell in cells):
        raise ValueError(f"{where}: expected {axes + sparse} sizes, found {' '.join(cells):.60}")
    shape = rows, columns = int(cells[0]), int(cells[1]) if axes == 2 else 1
    if min(shape) < 1 or (symmetry != "general" and rows != columns):
        raise ValueError(f"{where}: a {symmetry} matrix cannot be {rows}×{columns}")

    table = table.after(line)
    numbers = table.numbers(dict(enumerate(kinds)))
    indices, parts = numbers[: axes * sparse], numbers[axes * sparse :]
    values = _values(parts, len(numbers[0]))
    skew = int(symmetry == "skew-symmetric")  # its diagonal is not stored
    stored = rows * columns if symmetry == "general" else rows * (rows + 1) // 2 - skew * rows
    if len(values) != (count := int(cells[-1]) if sparse else stored):
        raise ValueError(f"{where}: the header claims {count:,} entries; there are {len(values):,}")
    check_length(max(shape), count, where)
    if not sparse and symmetry == "general":
        return Array(values.reshape(columns, rows).T.copy(), first=1)
    for index, size in zip(indices, shape, strict=False):
        table.require((index >= 1) & (index <= size), index, f"an index 1 to {size}")
    places = [*(index - 1 for index in indices), np.zeros(count, int)][:2]
    places = places if sparse else list(np.triu_indices(rows, skew)[::-1])
    matrix = _mirrored(scipy.sparse.coo_array((values, places), shape), symmetry, source)
    return Array(matrix if sparse else matrix.toarray(), first=1)


def read_harwell_boeing(text: str, source: Source) -> Array:
    """The matrix, or for the key "b" its right-hand sides. Rutherford–Boeing files are alike."""
    _, cards, sizes, layouts, *lines = text.split("\n")
    with source.parsing("a Harwell–Boeing file"):
        _, *counts = map(int, cards.split())
        kind, (rows, columns, entries) = sizes[:3].lower(), map(int, sizes.split()[1:4])
        if kind[2] == "e":
            raise ValueError("its matrix is a list of finite elements; assemble it")
        sides = lines.pop(0).lower().split() if any(counts[3:]) else ["none"]
        formats, stops = re.findall(r"\(.*?\)", layouts), np.cumsum([0, *counts])
        formats[2:2] = [""] * (kind[0] == "p")
        blocks = [
            _fields(lines[a:b], f) for a, b, f in zip(stops, stops[1:], formats, strict=False)
        ]
        width = {"p": 0, "c": 2}.get(kind[0], 1)
        if choose(dict.fromkeys("Ab" if sides[0][0] == "f" else "A"), source, "A") == "b":
            parts = blocks[3][: rows * int(sides[1]) * (width or 1)].reshape(-1, width or 1).T
            return Array(_values(list(parts), 0).reshape(-1, rows).T.copy(), first=1)
        values = _values(list(blocks[2].reshape(entries, width).T), entries)
        starts, places = (block.astype(int) - 1 for block in blocks[:2])
        matrix = checked(scipy.sparse.csc_array((values, places, starts), (rows, columns)), source)
        symmetry = {"s": "symmetric", "z": "skew-symmetric", "h": "hermitian"}.get(kind[1])
        return Array(_mirrored(matrix, symmetry or "general", source), first=1)


def _fields(lines: list[str], fortran_format: str) -> np.ndarray:
    """Numbers of fixed width, which may touch. scipy writes them narrower than it declares."""
    layout = re.search(r"(\d*)[IEDFG](\d+)", fortran_format.upper())
    if not layout or not lines:
        return np.empty(0)
    spaced, width = len(lines[0].split()) == int(layout[1] or 1), int(layout[2])
    spaced = (spaced or len(lines) == 1) and len(lines[0].rstrip()) % width != 0
    end = int(layout[1] or 1) * width
    cells = [
        cell
        for line in lines
        for cell in re.findall(
            r"-?[^\s-]+(?:(?<=E)-\d+)?" if spaced else f".{{1,{width}}}",
            line[:end].rstrip().upper(),
        )
    ]
    # Fortran writes D for E, and nothing at all before an exponent of three digits.
    return np.array([re.sub(r"D|(?<=\d)(?=[-+])", "E", c.replace(" ", "")) for c in cells], float)


def _values(parts: list[np.ndarray], count: int) -> np.ndarray:
    return parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0] if parts else np.ones(count)


def _mirrored(
    matrix: scipy.sparse.coo_array, symmetry: str, source: Source
) -> scipy.sparse.coo_array:
    """The whole matrix, from one triangle of it."""
    if symmetry == "general":
        return matrix
    above, below = scipy.sparse.triu(matrix, 1), scipy.sparse.tril(matrix, -1)
    if (twice := above.multiply(below.T).tocoo()).nnz:
        raise ValueError(
            f"{source}: entry ({twice.row[0] + 1}, {twice.col[0] + 1}) and its mirror image are "
            f"both listed, but a {symmetry} file holds one triangle; mark it as general"
        )
    mirror = (above + below).T
    mirror.data = _MIRRORS[symmetry](mirror.data)
    return scipy.sparse.coo_array(matrix + mirror)
