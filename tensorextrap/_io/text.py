"""Text as editors, Windows and spreadsheets save it."""

import codecs
import re

from .source import Source, note

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Without a mark, the zero bytes that pad ASCII characters show the encoding.
_PADDING = {
    (1, 3): "utf-16-le",
    (0, 2): "utf-16-be",
    (1, 2, 3): "utf-32-le",
    (0, 1, 2): "utf-32-be",
}
# For the bytes that are not UTF-8. Unassigned ones stay distinct, so that two names never merge.
_WINDOWS_1252 = {
    0xDC00 + b: bytes([b]).decode("cp1252", "backslashreplace") for b in range(128, 256)
}
_CONTROL = re.compile(r"[\0-\x08\x0e-\x19]")
# Marks inside joined files, zero-width spaces and the DOS end-of-file byte.
_INVISIBLE = "\ufeff\u200b\x1a"
# A no-break space is kept only where it may group thousands.
_NO_BREAK = re.compile(r"[\xa0\u202f](?:(?<!\d.)|(?!\d{3}(?!\d)))")


def decode(data: bytes, source: Source) -> str:
    """Unicode of any form or the source's encoding, with every line ended by "\\n".

    Other text is read as Windows-1252, with a note: digits and separators are the same in all
    legacy code pages, so only names can come out wrong.
    """
    head, foreign_line = data[:4096], 0
    marked = next((codec for mark, codec in _MARKS.items() if head.startswith(mark)), None)
    stated = marked or source.encoding
    padded = tuple(i for i in range(4) if 2 * head[i::4].count(0) > len(head[i::4]))
    try:
        text = data.decode(stated or _PADDING.get(padded, "utf-8"))
    except LookupError:
        raise ValueError(f"unknown encoding {stated!r}; try utf-8, cp1252 or cp1251") from None
    except UnicodeDecodeError as error:
        if stated:
            raise ValueError(f"{source} is not valid {stated} at byte {error.start}") from None
        foreign_line = data.count(b"\n", 0, error.start) + 1
        text = data.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252)
    if control := _CONTROL.search(text, 0, len(text) if "\0" in text else 4096):
        line = text.count("\n", 0, control.start()) + 1
        raise ValueError(f"{source} is binary data, not text: line {line} holds {control[0]!r}")
    if foreign_line:
        note(f"{source}, line {foreign_line} is read as Windows-1252, not UTF-8; see --encoding")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return text if text.isascii() else _NO_BREAK.sub(" ", text)
