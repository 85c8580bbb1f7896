"""All that a ready solver or an integration may use of the core, besides the public interface.

| Need | Names |
|---|---|
| refuse a bad option or size | `check_*`, `either_tolerance`, `resolve` |
| word and report a failure | `describe`, `report`, `warn`, `OnFailure` |
| take an array, a state or a sequence of any kind | `as_tensor`, `Layout`, `pack_terms` |
| work on a state that is sharded over ranks | `Shards`, `is_dtensor` |
| compute in double precision, past breakdowns | `widened`, `binary_unit`, `product`, `quotient` |
| keep autocast out of its algebra | `full_precision` |
| annotate arguments and results | `Array`, `Values` |
"""

from typing import TypeAlias

from numpy.typing import ArrayLike
from torch import Tensor

from ._checks import check_choice, check_count, check_number, either_tolerance
from ._kernels.memory import check_fits
from ._kernels.portable import full_precision
from ._leaves import as_tensor, is_dtensor
from ._limits.terms import pack_terms
from ._methods import resolve
from ._methods.arithmetic import binary_unit, product, quotient, widened
from ._outcome import OnFailure, check_on_failure, describe, report, warn
from ._shards import Shards, check_group
from ._state import Layout
from ._types import Array

Values: TypeAlias = Tensor | ArrayLike

__all__ = [
    "Array",
    "Layout",
    "OnFailure",
    "Shards",
    "Values",
    "as_tensor",
    "binary_unit",
    "check_choice",
    "check_count",
    "check_fits",
    "check_group",
    "check_number",
    "check_on_failure",
    "describe",
    "either_tolerance",
    "full_precision",
    "is_dtensor",
    "pack_terms",
    "product",
    "quotient",
    "report",
    "resolve",
    "warn",
    "widened",
]
