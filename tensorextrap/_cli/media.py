"""What the `complete` and `restore` commands share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from .._io.footage import Footage
from .._toolkit import as_tensor
from .options import DeviceOption, MethodOption, open_device

if TYPE_CHECKING:
    from ..imaging import Reconstruction


@dataclass(frozen=True)
class RepairJob:
    """How to solve, where the result goes, and what it is compared with."""

    output: Annotated[
        Path, typer.Option("--output", "-o", help="A file, or with no suffix a folder of frames.")
    ]
    reference: Annotated[
        Path | None, typer.Option(help="The truth: prints the result's error.")
    ] = None
    reference_key: Annotated[str | None, typer.Option(help="The array that holds the truth.")] = (
        None
    )
    layout: Annotated[
        str | None, typer.Option(help="The axes of an array or a TIFF stack, such as THW or CHW.")
    ] = None
    fps: Annotated[
        float | None, typer.Option(help="Frames a second. By default those of the input, or 25.")
    ] = None
    method: MethodOption = "auto"
    rtol: Annotated[float | None, typer.Option(help="The relative tolerance of a solve.")] = None
    max_evals: Annotated[int, typer.Option(help="The most evaluations in any one solve.")] = 1000
    progress: Annotated[bool, typer.Option(help="Show a progress bar.")] = True
    device: DeviceOption = "cpu"

    @property
    def solver_options(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "rtol": self.rtol,
            "max_evals": self.max_evals,
            "on_failure": "ignore",
        }

    def arrange(self, footage: Footage, path: Path) -> Footage:
        """`footage` with checked names for its axes, and at the frame rate that is asked for."""
        from ..imaging._layout import Layout

        names = Layout.of(as_tensor(footage.pixels, str(path)), self.layout or footage.layout).names
        if footage.alpha is not None and names != footage.layout:
            raise ValueError(
                f"{path} has the layout {footage.layout} and alpha; leave out --layout"
            )
        if self.fps is None:
            return replace(footage, layout=names)
        if not 0.001 <= self.fps <= 1000:
            raise ValueError(f"--fps must lie between 0.001 and 1000, not {self.fps}")
        rate = Fraction(self.fps).limit_denominator(1001)
        return replace(footage, layout=names, rate=rate, durations=())

    def run(
        self, repair: Callable[..., "Reconstruction"], footage: Footage, inputs: list[Path | None]
    ) -> None:
        """Check the output, then solve, write and report."""
        from .._io.media import check_writable, read_media, write_media
        from ..imaging import psnr, ssim

        device, truth = open_device(self.device), None
        if self.reference is not None:
            truth = read_media(self.reference, self.reference_key, "--reference-key").pixels
            self.check_truth(truth, footage.pixels)
        check_writable(self.output, footage, [*inputs, self.reference])
        pixels = as_tensor(footage.pixels, "the input").to(device)
        result = repair(
            pixels, layout=footage.layout, progress=self.progress, **self.solver_options
        )
        write_media(self.output, replace(footage, pixels=result.x.numpy(force=True)))
        print(f"wrote {self.output} (model {result.model or 'none'}, {result.evals} evaluations)")
        if truth is not None:
            print(f"PSNR {psnr(result.x, truth):.2f} dB")
            print(f"SSIM {ssim(result.x, truth, footage.layout):.4f}")
        if not result.converged.all():
            typer.echo("not converged: raise --max-evals or --rtol", err=True)
            raise typer.Exit(1)

    def check_truth(self, truth: np.ndarray, data: np.ndarray) -> None:
        other_depth = truth.dtype != data.dtype and truth.dtype.kind == data.dtype.kind == "u"
        if truth.shape != data.shape or other_depth:
            raise ValueError(
                f"the reference {self.reference} is {truth.shape} of {truth.dtype}, "
                f"but the input is {data.shape} of {data.dtype}"
            )
        if not np.isfinite(truth).all():
            raise ValueError(f"the reference {self.reference} holds NaN or infinity")
