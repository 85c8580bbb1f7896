"""`tensorextrap complete`."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from ..._io.footage import Footage
from ..._toolkit import as_tensor
from ..media import RepairJob
from ..options import Reading


def complete(
    source: Annotated[
        Path,
        typer.Argument(metavar="IN", help="A picture, a video, an array, a table or a .tns file."),
    ],
    job: RepairJob,
    reading: Reading,
    missing: Annotated[Path | None, typer.Option(help="A mask, white where to fill in.")] = None,
    observed: Annotated[Path | None, typer.Option(help="A mask, white where to keep.")] = None,
    mask_key: Annotated[str | None, typer.Option(help="The array that holds the mask.")] = None,
    model: Annotated[
        str,
        typer.Option(
            help="auto, cp, tucker or tsvd; tt for data; patches, smooth or spectral for pictures."
        ),
    ] = "auto",
    strength: Annotated[float | None, typer.Option(help="The model's regularisation.")] = None,
    rank: Annotated[
        str | None,
        typer.Option(metavar="N[,N...]", help="Of a low-rank model; tucker and tt take several."),
    ] = None,
    tensor: Annotated[
        bool, typer.Option("--tensor", help="The array is data, not a picture.")
    ] = False,
    labels: Annotated[
        int | None, typer.Option(min=0, help="How many columns of a table label its rows.")
    ] = None,
    at: Annotated[
        Path | None, typer.Option(help="For a .tns file: predict only the indices in this file.")
    ] = None,
) -> None:
    """Fill in what is missing from an image, a video, a cube, a table or a sparse tensor.

    Without a mask, fully transparent pixels, NaN and empty cells are missing.
    """
    from ... import imaging
    from ..._io.media import as_footage, read_any, read_mask
    from ..completion import DataCompletion

    if missing and observed:
        raise ValueError("give --missing or --observed, not both")
    if rank is not None and not re.fullmatch(r"\d+(,\d+)*", rank):
        raise ValueError(f"--rank must be a whole number, or several like 4,4,2, not {rank!r}")
    ranks = rank and (tuple(map(int, rank.split(","))) if "," in rank else int(rank))
    file, mask_file = reading.source(source), missing or observed
    content = read_any(file)
    mask = read_mask(mask_file, mask_key) if mask_file else None
    if mask is not None and missing:
        mask = replace(mask, pixels=~mask.pixels)
    if isinstance(content, Footage):
        if tensor:
            raise ValueError(f"--tensor is for an array, and {source} is a picture or a video")
    elif tensor or isinstance(content, str) or not isinstance(content.values, np.ndarray):
        options = {"model": model, "rank": ranks, "ridge": strength}
        known = None if mask is None else mask.pixels
        DataCompletion(file, job, options, known, [source, mask_file, at]).run(content, labels, at)
        return
    if labels is not None or at is not None or isinstance(ranks, tuple):
        raise ValueError("--labels, --at and several ranks do not apply to a picture")
    footage = job.arrange(as_footage(content, file), source)
    known, footage = (_fitted(mask, footage), footage) if mask else _own_mask(footage, source)
    if footage.pixels.dtype.kind == "f":
        known = known & ~np.isnan(footage.pixels)
    chosen = None if rank is None else int(rank)
    repair = partial(imaging.complete, observed=known, model=model, strength=strength, rank=chosen)
    job.run(repair, footage, [source, mask_file])


def _fitted(mask: Footage, footage: Footage) -> np.ndarray:
    """The mask with an axis for each of the input's, of the same length or of length 1."""
    from ...imaging._layout import Layout

    axes = Layout(footage.layout or "", footage.pixels.shape)
    return axes.align(as_tensor(mask.pixels, "the mask"), mask.layout).numpy()


def _own_mask(footage: Footage, source: Path) -> tuple[np.ndarray, Footage]:
    """What the file itself marks as known, and the footage as it will be once that is filled."""
    if footage.alpha is not None and not footage.alpha.all():
        shown = Footage(footage.alpha > 0, (footage.layout or "").replace("C", ""))
        alpha = np.where(shown.pixels, footage.alpha, footage.opaque).astype(footage.alpha.dtype)
        return _fitted(shown, footage), replace(footage, alpha=alpha)
    if not np.isnan(footage.pixels).any():
        raise ValueError(f"{source} has no transparent pixels or NaN; give --missing or --observed")
    return np.array(True), footage
