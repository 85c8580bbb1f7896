"""Scalar, vector, block and tensor extrapolation for PyTorch."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from ._accelerator import Accelerator
from ._algebra import Block, Global, TProduct
from ._extrapolate import Estimate, extrapolate
from ._implicit import Implicit, Unrolled
from ._methods.aitken import Aitken, VectorAitken
from ._methods.anderson import Anderson, Auto
from ._methods.auxiliary import VPE
from ._methods.base import Method, Transformation
from ._methods.elimination import EAlgorithm, SBeta
from ._methods.epsilon import VEA, Epsilon, IteratedShanks, Rho, Theta
from ._methods.henrici import Henrici
from ._methods.levin import Levin, Weniger
from ._methods.plain import Plain
from ._methods.polynomial import MMPE, MPE, RRE, TEA
from ._methods.richardson import Richardson
from ._methods.sidi import LevinSidi
from ._methods.topological import STEA1, STEA2, RecursiveBlockTEA, RecursiveTEA
from ._outcome import ConvergenceError, ConvergenceWarning, Outcome
from ._solution import Progress, Solution, Status
from ._solve import Operator, fixed_point, root
from ._subspace import Subspace

if TYPE_CHECKING:
    from . import equations, graphs, imaging, integrations, lowrank, nn, operators, optim, series

__version__ = "0.2.0"

__all__ = [
    "MMPE",
    "MPE",
    "RRE",
    "STEA1",
    "STEA2",
    "TEA",
    "VEA",
    "VPE",
    "Accelerator",
    "Aitken",
    "Anderson",
    "Auto",
    "Block",
    "ConvergenceError",
    "ConvergenceWarning",
    "EAlgorithm",
    "Epsilon",
    "Estimate",
    "Global",
    "Henrici",
    "Implicit",
    "IteratedShanks",
    "Levin",
    "LevinSidi",
    "Method",
    "Operator",
    "Outcome",
    "Plain",
    "Progress",
    "RecursiveBlockTEA",
    "RecursiveTEA",
    "Rho",
    "Richardson",
    "SBeta",
    "Solution",
    "Status",
    "Subspace",
    "TProduct",
    "Theta",
    "Transformation",
    "Unrolled",
    "VectorAitken",
    "Weniger",
    "equations",
    "extrapolate",
    "fixed_point",
    "graphs",
    "imaging",
    "integrations",
    "lowrank",
    "nn",
    "operators",
    "optim",
    "root",
    "series",
]

# Loaded on first use, so that importing the package costs no more than torch and NumPy.
_LAZY = (
    "equations",
    "graphs",
    "imaging",
    "integrations",
    "lowrank",
    "nn",
    "operators",
    "optim",
    "series",
)


def __getattr__(name: str) -> ModuleType:
    if name in _LAZY:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
