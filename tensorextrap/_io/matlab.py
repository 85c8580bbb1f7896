"""MATLAB files: through scipy up to version 7, and through h5py for version 7.3."""

import faulthandler
import io
import zlib
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any, Literal

import numpy as np
import scipy.io
import scipy.sparse

from .._extras import require
from .arrays import Array, checked, choose
from .source import Source

_SUITESPARSE = "Problem.A"
_COMPRESSED = 15  # the type of a data element


def read_matlab(data: bytes, source: Source) -> Array:
    with source.parsing("a MATLAB file"):
        if data[512:516] == b"\x89HDF":
            with require("h5py", "formats").File(io.BytesIO(data)) as file:
                found = dict(_variables(file))
                array = _from_hdf5(found[choose(found, source, _SUITESPARSE)], source)
        else:
            _check_inflated_size(data, source)
            options = {"simplify_cells": True, "spmatrix": False}
            # One damaged byte can crash scipy's reader, so it gets a process of its own.
            with ProcessPoolExecutor(1, initializer=faulthandler.disable) as apart:
                file = apart.submit(scipy.io.loadmat, io.BytesIO(data), **options).result()
            found = dict(_variables(file))
            array = found[choose(found, source, _SUITESPARSE)]
        return Array(checked(array, source), first=1)


def _variables(struct: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The numeric arrays, less scalars. A field of a struct is named as in MATLAB."""
    for name, value in struct.items():
        tags = getattr(value, "attrs", {})
        if name.startswith(("__", "#")) or tags.get("MATLAB_class") in (b"char", b"cell"):
            continue
        if "MATLAB_sparse" in tags or scipy.sparse.issparse(value):
            yield prefix + name, value
        elif isinstance(value, Mapping):
            yield from _variables(value, f"{prefix}{name}.")
        elif getattr(value, "size", 1) > 1 and value.dtype.kind not in "OU":
            yield prefix + name, value


def _from_hdf5(variable: Any, source: Source) -> Any:
    if "MATLAB_sparse" in variable.attrs:
        values, rows, starts = (_from_hdf5(variable[part], source) for part in ("data", "ir", "jc"))
        shape = int(variable.attrs["MATLAB_sparse"]), len(starts) - 1
        return scipy.sparse.csc_array((values, rows, starts), shape=shape)
    source.check_size(variable.nbytes)
    if variable.external or variable.is_virtual:
        raise ValueError("its values are kept in another file")
    values = variable[()].T
    return np.squeeze(values["real"] + 1j * values["imag"] if values.dtype.names else values)


def _check_inflated_size(data: bytes, source: Source) -> None:
    """scipy would inflate a variable of any size. Each begins with a tag that states its own."""
    order: Literal["little", "big"] = "little" if data[126:128] == b"IM" else "big"
    position, total = 128, 0
    while data.startswith(b"MATLAB") and (tag := data[position : position + 8]):
        if int.from_bytes(tag[:4], order) == _COMPRESSED:
            inner = zlib.decompressobj().decompress(data[position + 8 : position + 1024], 8)
            source.check_size(total := total + int.from_bytes(inner[4:], order))
        position += 8 + int.from_bytes(tag[4:], order)
