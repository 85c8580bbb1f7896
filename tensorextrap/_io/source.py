"""An input: where it is, what the user has said about it, and its bytes up to a limit."""

import bz2
import gzip
import io
import logging
import lzma
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

MAX_BYTES = 1 << 30

_COMPRESSED: dict[tuple[bytes, ...], Callable[[IO[bytes]], Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\x00",): lzma.open,
}


def note(message: str) -> None:
    """Tell the user how something that has two readings was read."""
    logging.getLogger("tensorextrap").warning("note: %s", message)


@dataclass(frozen=True)
class Source:
    """A file, or standard input for "-". An option that is None is judged from the content."""

    path: Path | str
    key: str | None = None
    encoding: str | None = None
    header: bool | None = None
    decimal_comma: bool | None = None
    key_flag: str | None = "--key"  # how the user would give `key`
    limit: int = MAX_BYTES

    def __str__(self) -> str:
        return "standard input" if str(self.path) == "-" else str(self.path)

    def has_suffix(self, suffix: str) -> bool:
        return suffix in Path(str(self.path).lower()).suffixes[-2:]  # the last may be .gz

    def read_bytes(self) -> bytes:
        """The content, with gzip, bzip2 or xz undone whatever the file's name."""
        if str(self.path) == "-":
            data = self._drain(sys.stdin.buffer)
        else:
            self.check_size(size := Path(self.path).stat().st_size)
            with open(self.path, "rb") as stream:
                data = stream.read(size) if size else self._drain(stream)  # a pipe has no size
        for magic, decompress in _COMPRESSED.items():
            if data.startswith(magic):
                with self.parsing("a compressed file"), decompress(io.BytesIO(data)) as stream:
                    return self._drain(stream)
        return data

    def _drain(self, stream: IO[bytes]) -> bytes:
        content = io.BytesIO()
        while content.write(stream.read(1 << 22)):
            self.check_size(content.tell())
        return content.getvalue()

    def check_size(self, size: int) -> None:
        if size > self.limit:
            raise ValueError(f"{self} holds more than {self.limit / 2**20:,.6g} MiB, the limit")

    @contextmanager
    def parsing(self, kind: str) -> Iterator[None]:
        """Name the input in a library's error, which for a damaged file can be of any type."""
        try:
            yield
        except Exception as error:
            if isinstance(error, ModuleNotFoundError) or str(error).startswith(f"{self}"):
                raise
            raise ValueError(f"{self} is damaged, or unusable as {kind}: {error}") from error
