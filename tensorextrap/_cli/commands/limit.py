"""`tensorextrap limit`: the limit of each column of terms in a file."""

import re
import sys
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
import torch
import typer

from ..._extrapolate import extrapolate
from ..._extras import require
from ..._methods import Method, Transformation, resolve
from ..options import DeviceOption, Reading, open_device
from ..plot import check_plot_path
from ..table import print_table

if TYPE_CHECKING:
    from ..._io.terms import Column

_COUNT_WORDS = re.compile(
    r"cell|element|node|point|panel|interval|dof|count|number|resolution|^n(_?[xyzt]|_.*)?$", re.I
)
_STEP_WORDS = re.compile(r"size|width|spacing|length|noise|scale|level|^(h|d[xyzt]|step)\b", re.I)
_MOST_CURVES = 12


@dataclass(frozen=True)
class Refinement:
    """What the user can say about a refinement study."""

    steps: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The heading or number of the steps or cell counts."),
    ] = None
    counts: Annotated[
        bool | None,
        typer.Option(help="Whether that column counts cells, if its heading does not show it."),
    ] = None
    dimensions: Annotated[
        int, typer.Option(min=1, help="Of the mesh: N cells have the step N^(-1/dimensions).")
    ] = 1


class _Result(NamedTuple):
    name: str
    terms: np.ndarray
    value: complex
    error: float
    method: str
    order: float


def limit(
    file: Annotated[
        Path, typer.Argument(help="Text, CSV, .npy or .npz, a sequence in each column; - is stdin.")
    ] = Path("-"),
    method: Annotated[
        str, typer.Option(help="auto, epsilon, levin, rho, theta, aitken, richardson, rre, ...")
    ] = "auto",
    order: Annotated[
        int | None, typer.Option(min=1, help="Of a named method; by default the highest.")
    ] = None,
    series: Annotated[
        bool, typer.Option("--series", help="The numbers are terms of a series: add them up first.")
    ] = False,
    noise: Annotated[
        float | None, typer.Option(min=0, help="The standard deviation of each value.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the values and their limits to this picture file.")
    ] = None,
    device: DeviceOption = "cpu",
    *,
    study: Refinement,
    reading: Reading,
) -> None:
    """Print the limit of each sequence, with an error estimate and the method used."""
    from ..._io.terms import read_columns

    chosen, target = resolve(method), open_device(device)
    if order is not None:
        if not isinstance(chosen, Transformation):
            raise ValueError("--order needs a named --method, such as epsilon")
        chosen = replace(chosen, order=order)
    if series and (study.steps is not None or noise is not None):
        raise ValueError("--steps and --noise describe values, not the terms of a --series")
    if str(file) == "-" and sys.stdin.isatty():
        raise ValueError("name a file, or pipe the terms in")
    if plot is not None:
        check_plot_path(plot, [file])
    columns, steps = _split(read_columns(file, **vars(reading)), study)
    if series:
        columns = [column._replace(terms=_partial_sums(column.terms)) for column in columns]
    results = _extrapolated(columns, chosen, steps, noise, target)

    header = ["column", "limit", "error", "method", *(["order"] if steps is not None else [])]
    rows = (
        (
            result.name,
            result.value if result.value.imag else result.value.real,
            f"{result.error:.1e}",
            result.method if method.lower() == "auto" else method.lower(),
            f"{result.order:.2f}",
        )[: len(header)]
        for result in results
    )
    print_table(header, rows)
    if plot is not None:
        _draw(plot, results, steps)
    if not all(np.isfinite(result.value) for result in results):
        print("some columns hold terms that are not finite", file=sys.stderr)
        raise typer.Exit(1)


def _split(columns: list["Column"], study: Refinement) -> tuple[list["Column"], np.ndarray | None]:
    """The sequences, and their steps if a column holds those."""
    from ..._io.source import note
    from ..._io.terms import drop_row_numbers, pick_column

    if study.steps is None:
        if study != Refinement():
            raise ValueError("--counts and --dimensions describe the column named by --steps")
        sequences = drop_row_numbers(columns)
        name = sequences[0].name
        if len(sequences) > 1 and (_COUNT_WORDS.search(name) or _STEP_WORDS.search(name)):
            note(f"if column {name} holds the steps or the cell counts, pass --steps {name!r}")
        return sequences, None

    chosen = pick_column(columns, study.steps)
    others, steps = [column for column in columns if column is not chosen], chosen.terms
    if not others:
        raise ValueError(f"there is no column of values besides the steps in {chosen.name}")
    if np.iscomplexobj(steps) or not (steps > 0).all():
        raise ValueError(f"column {chosen.name}: steps and cell counts must be positive")
    if _counts_cells(chosen, study):
        steps = steps.astype(float) ** (-1 / study.dimensions)
        if study.counts is None:
            note(
                f"column {chosen.name} is read as cell counts N, with the step "
                f"N^(-1/{study.dimensions}); see --dimensions and --no-counts"
            )
    elif study.dimensions > 1:
        raise ValueError("--dimensions is for cell counts; add --counts")
    return drop_row_numbers(others), steps


def _counts_cells(column: "Column", study: Refinement) -> bool:
    if study.counts is not None:
        return study.counts
    if (column.terms % 1 != 0).any() or (_STEP_WORDS.search(column.name) and study.dimensions == 1):
        return False
    if _COUNT_WORDS.search(column.name) or study.dimensions > 1 or column.terms.min() > 4:
        return True
    raise ValueError(
        f"the whole numbers in column {column.name} could be steps or cell counts; "
        "pass --no-counts or --counts"
    )


def _extrapolated(
    columns: list["Column"],
    method: Method,
    steps: np.ndarray | None,
    noise: float | None,
    device: torch.device,
) -> list[_Result]:
    """Columns of one length go together, so that a vector method sees each row as a term."""
    by_length = defaultdict(list)
    for index, column in enumerate(columns):
        by_length[len(column.terms)].append(index)
    results = {}
    for length, indices in by_length.items():
        terms = torch.from_numpy(np.stack([columns[i].terms for i in indices], 1)).to(device)
        try:
            own_steps = None if steps is None else steps[:length]
            estimate = extrapolate(terms, method, steps=own_steps, noise=noise)
        except ValueError as error:
            raise ValueError(f"column {columns[indices[0]].name}: {error}") from error
        orders = np.nan if steps is None else estimate.order.tolist()
        fields = (estimate.value.tolist(), estimate.error.tolist(), estimate.method, orders)
        for i, *found in zip(
            indices, *(u.tolist() for u in np.broadcast_arrays(*fields)), strict=True
        ):
            results[i] = _Result(columns[i].name, columns[i].terms, *found)
    return [results[i] for i in sorted(results)]


def _draw(path: Path, results: list[_Result], steps: np.ndarray | None) -> None:
    """The values with their limits, beside their distance from the limit."""
    from ..._io.atomic import atomic_output

    figure = require("matplotlib.figure", "plot").Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    label = "term" if steps is None else "step"
    left.set(xlabel=label, ylabel="value")
    right.set(xlabel=label, ylabel="distance from the limit", yscale="log")
    right.set_xscale("linear" if steps is None else "log")
    for result in results[:_MOST_CURVES]:
        count = len(result.terms)
        x = np.arange(1, count + 1) if steps is None else steps[:count]
        # The ticks of an axis overflow near the largest float.
        x, y = np.sort(x), np.where(abs(result.terms) < 1e200, result.terms, np.nan)[x.argsort()]
        name = f"{result.name}: {result.value.real:.6g} ± {result.error:.1g}".replace("$", r"\$")
        name += "" if steps is None else f", order {result.order:.2f}"
        colour = left.plot(x, y.real, ".-", label=name)[0].get_color()
        if abs(result.value) + result.error < 1e200:
            left.axhline(result.value.real, color=colour, linestyle=":")
            end = count + 1 if steps is None else 0
            left.errorbar(end, result.value.real, result.error, fmt="o", color=colour, capsize=3)
        distance = abs(y - result.value)
        right.plot(x, np.where(distance > 0, distance, np.nan), ".-", color=colour)
    left.legend()
    right.grid(alpha=0.3)
    with atomic_output(path) as scratch:
        figure.savefig(scratch, dpi=120)


def _partial_sums(terms: np.ndarray) -> np.ndarray:
    """Added in extended precision, so that the sums of rounded decimals still look rounded."""
    with np.errstate(all="ignore"):
        sums = terms.cumsum(0, dtype=np.result_type(terms, np.longdouble))
        return sums.astype(terms.dtype if terms.dtype.kind in "fc" else float)
