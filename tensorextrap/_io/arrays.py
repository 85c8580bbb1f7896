"""Stored arrays, dense or sparse, and NumPy's files of them. Nothing is ever unpickled."""

import io
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .source import Source


class Array(NamedTuple):
    values: Any  # a NumPy array or a scipy COO array
    first: int = 0  # the index that the format gives to the first entry of an axis
    names: list[str] | None = None  # of the columns, or of the nodes of a graph

    @property
    def labels(self) -> np.ndarray:
        if self.names is not None:
            return np.array(self.names, dtype=object)
        return np.arange(max(self.values.shape)) + self.first


def check_length(length: int, entries: int, where: object) -> None:
    """Refuse an axis so long that a tiny file would have its solver fill the memory."""
    if length > 1_000_000 + 10 * entries:
        raise ValueError(
            f"{where}: a size of {length:,} is too large for {entries:,} entries; the limit is "
            "1,000,000 plus 10 for each entry, so renumber without gaps"
        )


def read_numpy(data: bytes, source: Source) -> Array:
    """A .npy file, one array of a .npz file, or what `scipy.sparse.save_npz` wrote."""
    with source.parsing("a NumPy file"):
        try:
            stored = np.load(io.BytesIO(data), allow_pickle=False)
            if isinstance(stored, np.ndarray):
                return Array(checked(stored, source))
            if {"format", "shape", "data"} <= set(stored):
                return Array(checked(scipy.sparse.load_npz(io.BytesIO(data)), source))
            return Array(checked(stored[choose(stored, source)], source))
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise ValueError(f"{source} holds pickled objects, which are never loaded") from None


def choose(arrays: Mapping[str, Any], source: Source, usual: str | None = None) -> str:
    """The name that the source's key gives, in full or after a dot; or else the obvious one."""
    if source.key is None:
        names = [usual] if usual is not None and usual in arrays else list(arrays)
    else:
        names = [name for name in arrays if name == source.key]
        names = names or [name for name in arrays if name.endswith(f".{source.key}")]
    if len(names) == 1:
        return names[0]
    if not arrays:
        raise ValueError(f"{source} holds no array of numbers")
    absent = "" if source.key is None else f", not {source.key!r}"
    advice = f"choose one with {source.key_flag}" if source.key_flag else "save one of them alone"
    raise ValueError(f"{source} holds {list(arrays)}{absent}; {advice}")


def checked(array: Any, source: Source) -> Any:
    """Numbers as torch takes them: in this machine's byte order, and with indices in range."""
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{source} holds values of type {array.dtype}; expected numbers")
    native = array.dtype.newbyteorder("=")
    if isinstance(array, np.ndarray):
        return array.astype(native, order="C", copy=False)
    check_length(max(array.shape), array.data.size, source)
    array.data = array.data.astype(native, copy=False)
    if hasattr(array, "indptr"):
        array.check_format(full_check=True)  # scipy's conversions trust the indices
    return scipy.sparse.coo_array(array)
