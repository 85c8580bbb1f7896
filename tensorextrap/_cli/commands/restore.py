"""`tensorextrap restore`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from ..media import RepairJob
from ..options import KeyOption


def restore(
    source: Annotated[
        Path,
        typer.Argument(metavar="IN", help="A picture, a video, an array or a folder of frames."),
    ],
    job: RepairJob,
    blur: Annotated[
        float | None, typer.Option(help="The standard deviation of a Gaussian blur, in pixels.")
    ] = None,
    kernel: Annotated[
        Path | None, typer.Option(help="The blur's kernel, as a grey picture or a .npy file.")
    ] = None,
    noise: Annotated[
        float | None, typer.Option(help="Its standard deviation in the file's units, if known.")
    ] = None,
    strength: Annotated[float, typer.Option(help="Above 1 smooths more, below 1 less.")] = 1.0,
    model: Annotated[str, typer.Option(help="auto, patches, or the quicker variation.")] = "auto",
    key: KeyOption = None,
) -> None:
    """Remove noise, and a known blur, from an image or a video."""
    from ... import imaging
    from ..._io.media import read_media

    if blur is not None and kernel:
        raise ValueError("give --blur or --kernel, not both")
    footage = job.arrange(read_media(source, key, "--key"), source)
    spread: Any = blur
    if kernel is not None:
        picture = read_media(kernel)
        spread = picture.pixels.mean(2) if picture.layout == "HWC" else picture.pixels
    repair = partial(imaging.restore, blur=spread, noise=noise, strength=strength, model=model)
    job.run(repair, footage, [source, kernel])
