"""Extrapolation of the parameters that a torch optimizer produces."""

from ._average import ExtrapolatedAverage
from ._extrapolated import Extrapolated

__all__ = ["Extrapolated", "ExtrapolatedAverage"]
