"""Run a program of applications/, and read the tables that it prints."""

import contextlib
import io
import re
import runpy
from pathlib import Path
from unittest.mock import patch

APPLICATIONS = Path(__file__).parents[2] / "applications"


def run(name, folder, *arguments):
    """The cells of each line. The program must also draw a picture."""
    picture, printed = folder / "picture.png", io.StringIO()
    argv = [name, *map(str, arguments), "--output", str(picture)]
    with patch("sys.argv", argv), contextlib.redirect_stdout(printed):
        runpy.run_path(str(APPLICATIONS / f"{name}.py"), run_name="__main__")
    assert picture.read_bytes().startswith(b"\x89PNG")
    return [re.split(r"\s{2,}", line) for line in printed.getvalue().splitlines()]


def figures(rows, *labels):
    """The numbers in the row that starts with these labels."""
    (row,) = (row[len(labels) :] for row in rows if tuple(row[: len(labels)]) == labels)
    return [float(cell) for cell in row if re.fullmatch(r"[-+.e\d]+", cell)]
