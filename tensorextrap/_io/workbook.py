"""Excel workbooks, through openpyxl."""

import csv
import io
import warnings
from typing import Any

from .._extras import require
from .arrays import choose
from .source import Source


def read_sheet(data: bytes, source: Source) -> str:
    """A sheet as tab-separated text, so that it is read like any other table, row for line."""
    with source.parsing("an Excel workbook"), warnings.catch_warnings(action="ignore"):
        sheets = _sheets(data, data_only=True)
        filled = {name: sheet for name, sheet in sheets.items() if any(map(any, sheet.values))}
        name = choose(filled or sheets, source)
        rows, width = [], 0
        formulas = _sheets(data, data_only=False)[name].values
        for cells, typed in zip(sheets[name].rows, formulas, strict=True):
            # A formula that no spreadsheet has evaluated has no value, and must not pass for a gap.
            pairs = zip(cells, typed, strict=True)
            rows.append(
                [
                    raw if cell.data_type == "n" and cell.value is None else cell.value
                    for cell, raw in pairs
                ]
            )
            width = max(width, len(cells) + 1)  # a last tab leaves no doubt of the separator
            source.check_size(8 * width * len(rows))
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(row + [None] * (width - len(row)) for row in rows)
    return text.getvalue()


def _sheets(data: bytes, data_only: bool) -> dict[str, Any]:
    load = require("openpyxl", "formats").load_workbook
    sheets = load(io.BytesIO(data), read_only=True, data_only=data_only).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state them wrongly
    return {sheet.title: sheet for sheet in sheets}
