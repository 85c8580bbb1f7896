"""The tensors in a value that may hold other things too, as an auxiliary output does."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from torch import Tensor

from .._leaves import outline_of, parts_of, rebuild


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, (tuple, list)):
        for item in value:
            yield from tensors_in(item)
    elif isinstance(value, Mapping):
        yield from tensors_in(list(value.values()))
    elif is_dataclass(value):
        yield from tensors_in([getattr(value, field.name, None) for field in fields(value)])


def requires_grad(value: Any) -> bool:
    return any(tensor.requires_grad for tensor in tensors_in(value))


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    """New tuples, lists and dicts like those of `value`, with `function` applied to each tensor."""
    outline = outline_of(value)
    parts = parts_of(value, outline, "the state")
    return rebuild(outline, iter([function(p) if isinstance(p, Tensor) else p for p in parts]))
