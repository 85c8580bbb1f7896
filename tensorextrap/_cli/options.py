"""Options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any

import torch
import typer

from .._io.source import Source

DeviceOption = Annotated[str, typer.Option(help="Where to compute: cpu, cuda, cuda:1, ...")]
MethodOption = Annotated[str, typer.Option(help="auto, plain, anderson, rre, mpe, ...")]
KeyOption = Annotated[
    str | None, typer.Option(help="The array in a .npz or .mat file, or the sheet of a workbook.")
]
EncodingOption = Annotated[str | None, typer.Option(help="For text that is not Unicode: cp1251...")]


@dataclass(frozen=True)
class Reading:
    """What the user can say about an input file."""

    key: KeyOption = None
    encoding: EncodingOption = None
    header: Annotated[bool | None, typer.Option(help="Whether a table has a row of headings.")] = (
        None
    )
    decimal_comma: Annotated[
        bool | None, typer.Option(help="Whether 1,200 is 1.2, if the file does not show it.")
    ] = None

    def source(self, path: Path) -> Source:
        return Source(path, self.key, self.encoding, self.header, self.decimal_comma)

    def further_source(
        self, path: Path, key: str | None = None, key_flag: str | None = None
    ) -> Source:
        """Another file is likely to share the first one's locale, but not its layout."""
        return Source(path, key, self.encoding, None, self.decimal_comma, key_flag)


def with_groups_spread(command: Callable[..., None]) -> Callable[..., None]:
    """`command` as typer must see it: each argument that is a dataclass replaced by its fields."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in own.items() if is_dataclass(p.annotation)
    }

    @functools.wraps(command, assigned=("__name__", "__doc__"))
    def spread(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        command(**values)

    parameters = [p for name, p in own.items() if name not in groups]
    parameters += [p for g in groups.values() for p in inspect.signature(g).parameters.values()]
    signature = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in parameters])
    vars(spread)["__signature__"] = signature
    spread.__annotations__ = {p.name: p.annotation for p in parameters}
    return spread


def open_device(name: str) -> torch.device:
    """The named device, once it is known to work."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"device {name!r} is not available here: {reason}") from error
    return device
