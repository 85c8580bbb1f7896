"""Options that several commands share."""

from typing import Annotated

import torch
import typer

DeviceOption = Annotated[str, typer.Option(help="Where to compute: cpu, cuda, cuda:1, ...")]
MethodOption = Annotated[str, typer.Option(help="auto, plain, anderson, rre, mpe, ...")]
KeyOption = Annotated[
    str | None, typer.Option(help="The array in a .npz or .mat file, or the sheet of a workbook.")
]
EncodingOption = Annotated[str | None, typer.Option(help="For text that is not Unicode: cp1251...")]


def open_device(name: str) -> torch.device:
    """The named device, once it is known to work."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"device {name!r} is not available here: {reason}") from error
    return device
