"""All that a ready solver or an integration may use of the core, besides the public interface.

| Need | Names |
|---|---|
| refuse a bad option or size | `check_*`, `either_tolerance`, `resolve` |
| word and report a failure | `describe`, `report`, `warn`, `OnFailure` |
| take an array of any kind | `as_tensor` |
| keep autocast out of its algebra | `full_precision` |
"""

from ._checks import check_choice, check_count, check_number, either_tolerance
from ._kernels.memory import check_fits
from ._kernels.portable import full_precision
from ._leaves import as_tensor
from ._methods import resolve
from ._outcome import OnFailure, check_on_failure, describe, report, warn

__all__ = [
    "OnFailure",
    "as_tensor",
    "check_choice",
    "check_count",
    "check_fits",
    "check_number",
    "check_on_failure",
    "describe",
    "either_tolerance",
    "full_precision",
    "report",
    "resolve",
    "warn",
]
