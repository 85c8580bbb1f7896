"""Checks of options, with messages that name the option and what it takes."""

import math
from collections.abc import Collection
from numbers import Integral, Real


def check_count(name: str, value: object, least: int) -> None:
    if type(value) is not int and (not isinstance(value, Integral) or isinstance(value, bool)):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")


def check_number(name: str, value: object, *, positive: bool = False) -> None:
    if type(value) is not float and (not isinstance(value, Real) or isinstance(value, bool)):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not 0 <= float(value) < math.inf or (positive and value == 0):
        kind = "positive" if positive else "zero or positive"
        raise ValueError(f"{name} must be finite and {kind}, not {value}")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def either_tolerance(tol: float | None, rtol: float | None) -> float | None:
    """The relative tolerance, under whichever of its two names it was given."""
    if tol is not None and rtol is not None:
        raise TypeError("tol and rtol are two names for one tolerance; give only one of them")
    return tol if rtol is None else rtol
