"""`tensorextrap solve`: a linear system from files."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
import typer

from ..options import DeviceOption, MethodOption, Reading, open_device
from ..plot import PlotOption, check_plot_path, plot_convergence
from ..table import print_table

_MOST_ENTRIES = 2**27  # of the right-hand sides, which are held dense
_SHOWN_COLUMNS = 6


def solve(
    reading: Reading,
    matrix: Annotated[
        Path,
        typer.Argument(help="A, as Matrix Market, Harwell-Boeing, .mat, .npy, .npz or a table."),
    ],
    rhs: Annotated[
        Path | None,
        typer.Argument(help="b, one column for each system. Without it, b is A times ones."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Write x to a .csv, .tsv, .npy or .mat file."),
    ] = None,
    splitting: Annotated[
        str, typer.Option(help="auto, richardson, jacobi, gauss-seidel, sor, ssor or ilu.")
    ] = "auto",
    omega: Annotated[float, typer.Option(help="The splitting's relaxation factor.")] = 1.0,
    preconditioner: Annotated[
        Path | None, typer.Option(help="An approximate inverse of A, in place of a splitting.")
    ] = None,
    method: MethodOption = "auto",
    tol: Annotated[float, typer.Option(help="The largest relative residual.")] = 1e-8,
    max_error: Annotated[
        float | None,
        typer.Option(help="The largest estimated relative error; by default the root of --tol."),
    ] = None,
    max_evals: Annotated[int, typer.Option(min=1, help="The most products with A.")] = 10_000,
    top: Annotated[int, typer.Option(min=0, help="How many of the largest entries to print.")] = 10,
    rhs_key: Annotated[
        str | None, typer.Option(help="The array or the sheet that holds b.")
    ] = None,
    plot: PlotOption = None,
    device: DeviceOption = "cpu",
) -> None:
    """Solve A x = b by an accelerated splitting."""
    from ..._io.matrices import read_matrix
    from ..._io.results import check_result_path, write_result
    from ...equations import solve_linear

    inputs = matrix, rhs, preconditioner
    if output is not None:
        check_result_path(output, inputs)
    if plot is not None:
        check_plot_path(plot, inputs)
    target = open_device(device)

    A, _, names = read_matrix(reading.source(matrix))
    if A.ndim != 2 or A.shape[0] != A.shape[1]:
        raise ValueError(f"{matrix} holds an array of shape {A.shape}; A must be square")
    size = A.shape[0]
    if rhs is None and rhs_key is None:
        print("no right-hand side given: b is A times ones, so every entry of x should be 1")
        b = A @ np.ones(size)
    else:
        source = reading.further_source(rhs or matrix, rhs_key, "--rhs-key")
        b = _as_columns(read_matrix(source).values, size, rhs or matrix)
    inverse = read_matrix(reading.further_source(preconditioner)).values if preconditioner else None
    dtype = np.result_type(np.float64, *(m.dtype for m in (A, b, inverse) if m is not None))

    result = solve_linear(
        A,
        torch.from_numpy(b.astype(dtype)).to(target),
        splitting=splitting.lower(),
        omega=omega,
        preconditioner=inverse,
        method=method,
        tol=tol,
        max_error=max_error,
        max_evals=max_evals,
        history=plot is not None,
        on_failure="ignore",
    )
    x = result.x.numpy(force=True)
    header = ["x"] if x.ndim == 1 else [f"x{column + 1}" for column in range(x.shape[1])]
    if output is not None:
        rows = [header, *x.reshape(size, -1).tolist()]
        if names is not None:
            rows = [[name, *row] for name, row in zip(["unknown", *names], rows, strict=True)]
        write_result(output, x, rows)
    if plot is not None:
        curves = {f"{method}, {result.splitting}": result.history}
        plot_convergence(plot, curves, title=matrix.name, ylabel="relative residual")

    print(
        f"{size} unknowns, {result.splitting}, {result.evals} evaluations, "
        f"residual {result.residual.max():.1e}, estimated error {result.error.max():.1e}"
    )
    if not result.converged.all():
        typer.echo(result.message, err=True)
        raise typer.Exit(1)
    if top:
        _print_largest(x.reshape(size, -1), header, names, top)


def _as_columns(b: Any, size: int, source: Path) -> np.ndarray:
    """A single row or column becomes a vector."""
    if b.shape[0] != size and b.shape != (1, size):
        raise ValueError(f"{source} holds an array of shape {b.shape}; b must have {size} rows")
    if not isinstance(b, np.ndarray):
        if b.shape[0] * b.shape[1] > _MOST_ENTRIES:
            raise ValueError(f"{source} has shape {b.shape}, over {_MOST_ENTRIES:,} entries")
        b = b.toarray()
    return b.reshape(size) if b.size == size else b


def _print_largest(x: np.ndarray, header: list[str], names: list[str] | None, top: int) -> None:
    order = np.argsort(-np.abs(x).max(1), kind="stable")[:top]
    labels = order + 1 if names is None else np.array(names)[order]
    shown = x[order, :_SHOWN_COLUMNS]
    print()
    print_table(
        ["unknown", *header[:_SHOWN_COLUMNS]],
        ([label, *(f"{v:.8g}" for v in row)] for label, row in zip(labels, shown, strict=True)),
    )
    if shown.shape != x.shape:
        print(f"(the largest {len(shown)} of {len(x)} rows; --output writes every row and column)")
