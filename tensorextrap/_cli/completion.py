"""`tensorextrap complete` for data that is not a picture: tables, arrays and lists of entries."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import typer

from .._io.arrays import Array
from .._io.dialect import find_table
from .._io.formats import read_content
from .._io.matrices import has_numbered_top, parse_matrix, value_columns
from .._io.results import ARRAY_SUFFIXES, check_result_path, write_result
from .._io.source import Source, note
from .._io.table import Table
from .._io.tensors import parse_indices, parse_tns
from .media import RepairJob
from .options import open_device

if TYPE_CHECKING:
    from ..lowrank import Completion

_MOST_ENTRIES = 2**24  # of a sparse tensor that is written out in full


@dataclass(frozen=True)
class DataCompletion:
    """One run of `lowrank.complete`, from what was read to what is written."""

    source: Source
    job: RepairJob
    model_options: dict[str, Any]
    mask: np.ndarray | None
    inputs: list[Path | None]

    def run(self, content: Array | str, labels: int | None, at: Path | None) -> None:
        if isinstance(content, str) and self.source.has_suffix(".tns"):
            content = parse_tns(find_table(content, self.source))
        sparse = not isinstance(content, str) and not isinstance(content.values, np.ndarray)
        unused = {
            "--layout": self.job.layout,
            "--fps": self.job.fps,
            "--labels": None if isinstance(content, str) else labels,
            "--at": None if sparse else at,
            "a mask": self.mask if sparse else None,
            "--reference": self.job.reference if sparse else None,
        }
        for option in (option for option, value in unused.items() if value is not None):
            raise ValueError(f"{option} does not apply to {self.source}")
        if isinstance(content, str):
            result = self._complete_table(content, labels)
        else:
            result = (
                self._complete_entries(content, at) if sparse else self._complete_array(content)
            )
        print(
            f"wrote {self.job.output} (model {result.model}, rank {result.rank}, "
            f"{result.evals} evaluations, held-out error {result.held_out_error:.3g})"
        )
        if not result.converged:
            typer.echo(
                result.message.replace("max_evals or rtol", "--max-evals or --rtol"), err=True
            )
            raise typer.Exit(1)

    def _complete_table(self, text: str, labels: int | None) -> "Completion":
        self._check_output(".csv", ".tsv")
        table, columns, values = _read_table(text, self.source, labels)
        heading = "a header" if table.header else "no header"
        others = table.width - len(columns)
        print(f"a table with {heading}; {others} of its {table.width} columns hold labels")
        result, x = self._fill(values)
        unseen = np.isnan(values)
        unseen = unseen.all(0) | unseen.all(1, keepdims=True)
        if unseen.any():
            note(f"{self.source}: a row or column without any number is left empty")
        x[unseen] = np.nan
        cells = np.array(table.cells, dtype=object).T
        cells[:, columns] = np.where(unseen, "", x.astype(object))
        write_result(self.job.output, x, [table.header, *cells.tolist()][not table.header :])
        return result

    def _complete_array(self, stored: Array) -> "Completion":
        self._check_output(*(".csv", ".tsv") * (stored.values.ndim == 2))
        result, x = self._fill(stored.values)
        write_result(self.job.output, x, map(np.ndarray.tolist, x))
        return result

    def _complete_entries(self, stored: Array, at: Path | None) -> "Completion":
        self._check_output(".tns", ".csv", ".tsv")
        entries, first, shape = stored.values, stored.first, stored.values.shape
        if at is not None:
            indices, truth = _read_indices(replace(self.source, path=at, key=None), stored)
        elif math.prod(shape) > _MOST_ENTRIES:
            raise ValueError(
                f"{self.source} has the shape {shape}; name the entries to predict with --at"
            )
        else:
            indices, truth = np.indices(shape).reshape(len(shape), -1), None
        print(f"shape {shape}, {entries.nnz:,} entries observed, indices from {first}")
        places = torch.from_numpy(np.stack(entries.coords)).long()
        result = self._solve(
            torch.sparse_coo_tensor(places, entries.data, shape, check_invariants=True)
        )
        x = torch.as_tensor(result.predict(indices)).numpy(force=True)
        if truth is not None:
            print(f"relative error against the values in {at}: {_relative_error(x, truth):.3g}")
        if at is None:
            x = x.reshape(shape)
            x[entries.coords] = np.where(np.isnan(entries.data), x[entries.coords], entries.data)
        rows = (
            [*index.tolist(), value]
            for index, value in zip(indices.T + first, x.ravel().tolist(), strict=True)
        )
        write_result(self.job.output, x, rows)
        return result

    def _check_output(self, *suffixes: str) -> None:
        check_result_path(
            self.job.output, [*self.inputs, self.job.reference], (*suffixes, *ARRAY_SUFFIXES)
        )

    def _fill(self, values: np.ndarray) -> tuple["Completion", np.ndarray]:
        if self.mask is not None:
            if self.mask.shape != values.shape:
                raise ValueError(f"the mask has the shape {self.mask.shape}, not {values.shape}")
            values = np.where(self.mask, values, np.nan)
        missing, truth = np.isnan(values), self._read_truth(values)
        if not missing.any():
            raise ValueError(
                f"{self.source} has no empty cells or NaN; give --missing or --observed, "
                "or end its name in .tns if each line holds the indices and the value of an entry"
            )
        print(f"shape {values.shape}, {missing.sum():,} entries missing")
        result = self._solve(torch.from_numpy(values))
        x = result.x.numpy(force=True)
        if truth is not None:
            print(
                f"relative error where missing: {_relative_error(x[missing], truth[missing]):.3g}"
            )
        return result, x

    def _read_truth(self, values: np.ndarray) -> np.ndarray | None:
        if self.job.reference is None:
            return None
        source = replace(
            self.source,
            path=self.job.reference,
            key=self.job.reference_key,
            key_flag="--reference-key",
        )
        content = read_content(source)
        truth = (
            parse_matrix(find_table(content, source)) if isinstance(content, str) else content
        ).values
        truth = truth if isinstance(truth, np.ndarray) else truth.toarray()
        self.job.check_truth(truth, values)
        return truth

    def _solve(self, data: torch.Tensor) -> "Completion":
        from .. import lowrank

        options = self.job.solver_options | self.model_options
        given = {name: value for name, value in options.items() if value is not None}
        return lowrank.complete(data.to(open_device(self.job.device)), **given)


def _read_table(
    text: str, source: Source, labels: int | None
) -> tuple[Table, list[int], np.ndarray]:
    """A table with gaps, the columns that hold its values, and those values."""
    table = find_table(text, source, gaps=True)
    if has_numbered_top(table) and table.width > 2:
        table = find_table(text, replace(source, header=True), gaps=True)
    used = [index + 1 for index, cells in enumerate(table.cells) if any(cells)]
    if (width := max(len(table.header), *used, 1)) < table.width:  # lines end with a separator
        table = replace(table, width=width)
    columns = value_columns(table)
    if labels is not None:
        columns = sorted({*columns, *range(labels == 0)} - set(range(labels)))
    if not columns or not table.cells[0]:
        raise ValueError(f"{source} holds no column of numbers")
    values = np.stack(table.numbers(dict.fromkeys(columns, complex)), axis=1)
    if labels is None and table.header and columns[0] == 0 and _ascends(values[:, 0]):
        note(f"{source}: column {table.header[0]!r} is read as labels; --labels 0 reads it as data")
        columns, values = columns[1:], values[:, 1:]
    if not table.header and source.header is None and _ascends(values[0, columns[0] == 0 :]):
        note(
            f"{source}, line {table.start} is read as data; pass --header if it labels the columns"
        )
    return table, columns, values


def _ascends(values: np.ndarray) -> bool:
    return len(values) > 2 and bool((np.diff(values) > 0).all())


def _read_indices(source: Source, stored: Array) -> tuple[np.ndarray, np.ndarray | None]:
    """The entries to predict, counted from 0, and their true values if the file has them."""
    text, shape = read_content(source), stored.values.shape
    if not isinstance(text, str):
        raise ValueError(f"{source} must be text with the indices of one entry on each line")
    table = find_table(text, source)
    indices, truth = parse_indices(table, len(shape), with_values=table.width > len(shape))
    for index, size in zip(indices, shape, strict=True):
        last = size - 1 + stored.first
        table.require(
            (index >= stored.first) & (index <= last), index, f"an index {stored.first} to {last}"
        )
    return indices - stored.first, truth if table.width > len(shape) else None


def _relative_error(x: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(x - truth) / (np.linalg.norm(truth) or 1))
