"""Numbers as people write them: with either decimal mark, in groups, as fractions or complex."""

import re

_SPELLINGS = str.maketrans(
    "−－．dD", "--.ee"
)  # typeset and full-width signs, and Fortran's exponent
_GROUPED = re.compile(  # in threes, or as in India
    r"[-+]?(?:[1-9]\d{0,2}([,.'’ \xa0\u2009\u202f])\d{3}(?:\1\d{3})*|[1-9]\d?(?:,\d\d)+,\d{3})"
    r"(?![\deE])"
)
_FRACTION = re.compile(r"([-+]?\d{1,300}) ?/ ?([1-9]\d{0,299})")
_IMAGINARY = re.compile(r"[\d.][ij]\)?$")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "-", "?", "."}


def read_number(cell: str, decimal_mark: str) -> float | complex | None:
    """The value of `cell` if `decimal_mark` is "." or ",". The other one may group thousands."""
    cell = cell.translate(_SPELLINGS)
    if (grouped := _GROUPED.match(cell)) and (mark := grouped[0][-4]) != decimal_mark:
        cell = grouped[0].replace(mark, "") + cell[grouped.end() :]
    if "_" in cell or ("," if decimal_mark == "." else ".") in cell:
        return None
    if "/" in cell and (fraction := _FRACTION.fullmatch(cell)):
        return int(fraction[1]) / int(fraction[2])
    cell = cell.replace(",", ".")
    try:
        return complex(cell.replace("i", "j")) if _IMAGINARY.search(cell) else float(cell)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return read_number(cell, ".") is not None or read_number(cell, ",") is not None


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)
