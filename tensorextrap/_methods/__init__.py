"""The methods, and the table of their names."""

from .._algebra import Block
from .aitken import Aitken, VectorAitken
from .anderson import Anderson, Auto
from .base import Method, Transformation
from .elimination import SBeta
from .epsilon import VEA, Epsilon, IteratedShanks, Rho, Theta
from .henrici import Henrici
from .levin import Levin, Weniger
from .plain import Plain
from .polynomial import MMPE, MPE, RRE, TEA
from .richardson import Richardson
from .sidi import LevinSidi
from .topological import STEA1, STEA2, RecursiveBlockTEA, RecursiveTEA

__all__ = ["METHODS", "Anderson", "Auto", "Method", "Plain", "Transformation", "resolve"]

METHODS: dict[str, Method] = {
    "auto": Auto(),
    "plain": Plain(),
    "anderson": Anderson(),
    "rre": RRE(),
    "mpe": MPE(),
    "mmpe": MMPE(),
    "tea": TEA(),
    "bl-rre": RRE(algebra=Block()),
    "bl-mpe": MPE(algebra=Block()),
    "bl-mmpe": MMPE(algebra=Block()),
    "bl-tet": TEA(algebra=Block()),
    "recursive-bl-tet": RecursiveBlockTEA(),
    "vea": VEA(),
    "recursive-tea": RecursiveTEA(),
    "stea1": STEA1(),
    "stea2": STEA2(),
    "s-beta": SBeta(),
    "henrici": Henrici(),
    "vector-aitken": VectorAitken(),
    "aitken": Aitken(),
    "epsilon": Epsilon(),
    "shanks": Epsilon(),
    "iterated-shanks": IteratedShanks(),
    "rho": Rho(),
    "theta": Theta(),
    "levin": Levin(),
    "levin-t": Levin(variant="t"),
    "levin-v": Levin(variant="v"),
    "weniger": Weniger(),
    "levin-sidi": LevinSidi(),
    "richardson": Richardson(),
}


def resolve(method: str | Method) -> Method:
    """The configuration that a name stands for."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance: write {method.__name__}()")
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or an object such as Anderson(), not {method!r}")
    if method.lower() not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    return METHODS[method.lower()]
