"""Sums, limits and integrals of functions; Padé approximants and continued fractions."""

from ._fractions import ContinuedFraction, continued_fraction, qd
from ._limit import limit
from ._nsum import nsum
from ._pade import Pade, pade, pade_table
from ._result import Approximation, Integral
from ._romberg import romberg

__all__ = [
    "Approximation",
    "ContinuedFraction",
    "Integral",
    "Pade",
    "continued_fraction",
    "limit",
    "nsum",
    "pade",
    "pade_table",
    "qd",
    "romberg",
]
