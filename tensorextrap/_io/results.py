"""Results written as tables or arrays."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import scipy.io

from .atomic import atomic_output, check_output
from .numbers import is_number

ARRAY_SUFFIXES = (".npy", ".mat")

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".tns": " "}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_result_path(
    path: Path,
    inputs: Iterable[Path | None] = (),
    suffixes: Sequence[str] = (".csv", ".tsv", *ARRAY_SUFFIXES),
) -> None:
    """Refuse, before any work is done, a path that `write_result` should not write."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: the name must end in one of {', '.join(suffixes)}")
    check_output(path, inputs)


def write_result(path: Path, values: np.ndarray, rows: Iterable[Iterable[object]] = ()) -> None:
    """Write `values` to an array file, or the same with its labels, `rows`, to a text file."""
    suffix = path.suffix.lower()
    with atomic_output(path) as scratch:
        if suffix in ARRAY_SUFFIXES:
            with scratch.open("wb") as binary:
                if suffix == ".npy":
                    np.save(binary, values, allow_pickle=False)
                else:
                    scipy.io.savemat(binary, {"x": values}, oned_as="column")
            return
        with scratch.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, delimiter=_DELIMITERS[suffix], lineterminator="\n")
            writer.writerows(map(_as_text, row) for row in rows)


def _as_text(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_formula = isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) and not is_number(cell)
    return f"'{cell}" if is_formula else cell
