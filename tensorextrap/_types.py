"""Annotations that tie the type of a result to the type of what was given."""

from typing import Protocol, TypeVar

import numpy as np
from torch import Tensor

State = TypeVar("State")
Array = TypeVar("Array", Tensor, np.ndarray)
_Item = TypeVar("_Item", covariant=True)


class Terms(Protocol[_Item]):
    """A list of states, or one array with the sequence on axis 0."""

    def __getitem__(self, index: int, /) -> _Item: ...
