"""The codes and records of `rules.py` in C and in ctypes, so that each is defined only once."""

import ctypes
from collections.abc import Iterable
from functools import cache
from typing import Any

_SCALARS: dict[str, tuple[str, Any]] = {
    "int": ("long long", ctypes.c_int64),
    "bool": ("long long", ctypes.c_int64),
    "float": ("double", ctypes.c_double),
    "Any": ("double", ctypes.c_double),
    "Address": ("void *", ctypes.c_void_p),
}


def c_header(enums: Iterable[type], records: Iterable[type]) -> str:
    """The text of `rules.h`. `Phase.PLAIN` becomes `PLAIN`, and a record a struct of its name."""
    lines = ["/* Written by header.py from rules.py, which explains each name. */"]
    for enum in enums:
        codes = [f"{name} = {code}" for name, code in vars(enum).items() if name.isupper()]
        lines.append(f"enum {{ {', '.join(codes)} }};")
    for record in records:
        lines.append("typedef struct {")
        for name, kind in record.__annotations__.items():
            lines.append(f"    {_SCALARS.get(kind.__name__, [kind.__name__])[0]} {name};")
        lines.append(f"}} {record.__name__};")
    return "\n".join([*lines, ""])


@cache
def structure(record: type) -> Any:
    """The ctypes twin of a record's struct."""
    fields = [
        (name, _SCALARS[kind.__name__][1] if kind.__name__ in _SCALARS else structure(kind))
        for name, kind in record.__annotations__.items()
    ]
    return type(record.__name__, (ctypes.Structure,), {"_fields_": fields})
