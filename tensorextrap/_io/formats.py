"""The one step that tells an input's format from its content and calls that format's reader."""

import io
import re
import zipfile

from . import networks
from .arrays import Array, read_numpy
from .matlab import read_matlab
from .source import Source
from .sparse_text import BANNER, HARWELL_BOEING, read_harwell_boeing, read_matrix_market
from .text import decode
from .workbook import read_sheet

_SIGNATURES = {
    "a NumPy array": rb"\x93NUMPY",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "a zip archive": rb"PK\x03\x04|PK\x05\x06",
    "a TIFF picture": rb"II[*+]\0|MM\0[*+]",
    "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|BM....\0\0|RIFF....WEBP",
    "a video": rb"\0...(ftyp|moov|free|skip|wide)|....mdat.*\0|\x1aE\xdf\xa3|RIFF....AVI ",
    "an old Excel workbook; save it as .xlsx": rb"\xd0\xcf\x11\xe0",
    "a tar archive; unpack it": rb".{257}ustar[\0 ]{1,2}[0\0]",
    "a 7z, RAR or Zstandard archive; unpack it": rb"7z\xbc\xaf|Rar!\x1a|\(\xb5/\xfd",
    "an HDF5 or NetCDF file; save the array as .npy": rb"\x89HDF|CDF[\1\2\5]",
    "a Parquet or Arrow table; save it as CSV": rb"PAR1\x15|ARROW1\0",
    "an SQLite database; export the table as CSV": rb"SQLite format 3\0",
    "a Python pickle, which is never loaded; save the array as .npy": rb"\x80[\2-\5]",
    "an Octave text file; save it with -v7": rb"# Created by Octave",
    "a PDF or RTF document": rb"%PDF-|\{\\rtf",
}
_MARKUP = {
    "an HTML page; save its table as CSV": r"<(!doctype html|html|table)[\s>]",
    "an XML document other than GraphML": r"<(\?xml|svg|gexf)[\s>]",
    "JSON; save its table as CSV": r'\{\s*"|\[\s*(\{|\[|")',
    "a Graphviz file; save the graph as GraphML": r"(strict )?(di)?graph[^\n,;]*\{",
}


def identify(head: bytes) -> str | None:
    """The binary format that starts with these bytes, in words."""
    return next((k for k, magic in _SIGNATURES.items() if re.match(magic, head, re.DOTALL)), None)


def read_content(source: Source) -> Array | str:
    """The array or graph that an input stores, or else the text of its table."""
    data = source.read_bytes()
    kind = identify(data[:1024])
    if kind == "a zip archive":
        with source.parsing(kind), zipfile.ZipFile(io.BytesIO(data)) as archive:
            source.check_size(sum(member.file_size for member in archive.infolist()))
            names = archive.namelist()
        if "xl/workbook.xml" in names:
            return read_sheet(data, source)
        if any(name.endswith(".npy") for name in names):
            return read_numpy(data, source)
        if any(name.endswith("data.pkl") for name in names):
            kind = "a PyTorch pickle, which is never loaded; save the tensor as .npy"
        elif "content.xml" in names:
            kind = "an OpenDocument file; save it as .xlsx"
    if kind == "a NumPy array":
        return read_numpy(data, source)
    if kind == "a MATLAB file" or (not kind and source.has_suffix(".mat") and b"\0\0" in data[:4]):
        return read_matlab(data, source)  # version 4 has no signature
    if kind:
        raise ValueError(f"{source} cannot be read here: it is {kind}")
    if b"<graphml" in data[:4096].replace(b"\0", b""):  # XML declares its own encoding
        return networks.read_graphml(data, source)
    return _read_text(decode(data, source), source)


def _read_text(text: str, source: Source) -> Array | str:
    head = text[:65536]
    if HARWELL_BOEING.match(head):
        return read_harwell_boeing(text, source)
    if source.key is not None:
        raise ValueError(f"{source} is text, so it has no array or sheet named {source.key!r}")
    if BANNER.search(head) or source.has_suffix(".mtx"):
        return read_matrix_market(text, source)
    if re.search(r"^\s{0,80}graph\s*\[", head, re.MULTILINE):
        return networks.read_gml(text, source)
    if re.search(r"^\*vertices\s+\d", head, re.MULTILINE | re.IGNORECASE):
        return networks.read_pajek(text, source)
    for kind, start in _MARKUP.items():
        if re.match(start, head.lstrip(), re.IGNORECASE):
            raise ValueError(f"{source} cannot be read here: it is {kind}")
    return text
