"""The source of the kernels, and the disk cache of what is compiled from it."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import torch

from ..header import c_header
from ..rules import ENUMS, RECORDS
from .launches import Call, Size

_HERE = Path(__file__).parent
_SHARED_WITH_C = ("window.h", "stopping.h", "policy.h", "plan.h")
_REALS = {torch.float32: "float", torch.float64: "double"}
_DIGEST_BYTES = 32


def sources(dtype: torch.dtype) -> dict[str, bytes]:
    """Every file that a compiler needs for one precision, by name."""
    paths = [_HERE.parent / "c" / name for name in _SHARED_WITH_C]
    paths += sorted((_HERE / "src").iterdir())
    rules = c_header((*ENUMS, Size), (*RECORDS, Call)) + f"typedef {_REALS[dtype]} real;\n"
    return {"rules.h": rules.encode()} | {path.name: path.read_bytes() for path in paths}


def cached(inputs: object, build: Callable[[], bytes]) -> bytes:
    """What `build` makes of `inputs`. A cache that is damaged or read-only costs only time."""
    name = hashlib.sha256(repr(inputs).encode()).hexdigest()
    with suppress(OSError, RuntimeError):  # the latter if there is no home folder
        stored = (_cache_folder() / name).read_bytes()
        if stored[:_DIGEST_BYTES] == hashlib.sha256(stored[_DIGEST_BYTES:]).digest():
            return stored[_DIGEST_BYTES:]
    image = build()
    with suppress(OSError, RuntimeError):
        folder = _cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The ranks of a job all compile at once, and none may read a half-written file.
        with tempfile.TemporaryDirectory(dir=folder) as draft:
            Path(draft, name).write_bytes(hashlib.sha256(image).digest() + image)
            Path(draft, name).replace(folder / name)
    return image


def _cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tensorextrap")
