"""The data of a PDE as users give it: numbers, tensors and functions of the coordinates."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._toolkit import Values
from ..operators._matrices import as_dense
from ..operators._system import require_finite
from ._grid import Grid

Field: TypeAlias = Values | Callable[..., Values]
SideData: TypeAlias = Field | Mapping[str, Field]


def as_real(values: Any, name: str, like: Tensor) -> Tensor:
    values = as_dense(values, name)
    if values.is_complex():
        raise TypeError(f"{name} must be real")
    return values.to(like.device, like.dtype)


def spread(values: Tensor, shape: tuple[int, ...], name: str) -> Tensor:
    try:
        return torch.broadcast_tensors(values, values.new_zeros(()).expand(shape))[0]
    except RuntimeError as error:
        raise ValueError(
            f"the shape of {name} does not fit: {tuple(values.shape)} against {tuple(shape)}; "
            "batch axes come first, as in p[:, None, None] on a 2-D grid"
        ) from error


def sample(field: Field, points: tuple[Tensor, ...], name: str) -> Tensor:
    """The finite values of `field` at `points`, after any batch axes."""
    values = as_real(field(*points) if callable(field) else field, name, points[0])
    require_finite(values, name)
    fitted = spread(values, points[0].shape, name)
    if fitted.shape[-len(points) :] != points[0].shape:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, which does not fit its "
            f"{tuple(points[0].shape)} points; a function of the coordinates always does"
        )
    return fitted


def sample_sides(data: SideData, grid: Grid, kind: str, name: str) -> dict[tuple[int, int], Tensor]:
    """The values on each side of that kind, by its axis and its end (0 or −1)."""
    sides = {
        letter + sign: (dim, end)
        for letter, (dim, axis) in zip("xyz", grid._axes.items(), strict=False)
        for end, sign in ((0, "-"), (-1, "+"))
        if axis.sides[end] == kind
    }
    if not isinstance(data, Mapping):
        if not sides and (callable(data) or as_dense(data, name).any()):
            raise ValueError(
                f"the grid has no {kind} side for {name}; boundary= gives u on Dirichlet sides "
                "and flux= gives its flux on Neumann sides, and Grid(sides=...) chooses them"
            )
        data = dict.fromkeys(sides, data)
    if unknown := [key for key in data if key not in sides]:
        raise ValueError(f"{name} names {unknown[0]!r}, but the {kind} sides are {list(sides)}")
    return {side: sample(data.get(k, 0.0), grid._side(*side), name) for k, side in sides.items()}


class Coefficient:
    """A field that may depend on the solution, through a parameter that is named `u`."""

    def __init__(self, field: Field, points: tuple[Tensor, ...], name: str) -> None:
        self.points, self.name = points, name
        self.function = _of_u(field, points, name) if callable(field) else None
        self.fixed = sample(field, points, name) if self.function is None else None
        self.shape = self.at(lambda: torch.ones_like(points[0])).shape

    def at_level(self, level: Tensor) -> Tensor:
        """Its values, without gradients, where u is everywhere `level`."""
        return self.at(lambda: level + torch.zeros_like(self.points[0])).detach()

    def at(self, u: Callable[[], Tensor]) -> Tensor:
        """Its values. `u` makes a new tensor of the solution's, and is called only if needed."""
        if self.fixed is not None:
            return self.fixed
        assert self.function is not None
        values = as_real(self.function(u()), self.name, self.points[0])
        return spread(values, self.points[0].shape, self.name)


def _of_u(
    function: Callable[..., Any], points: tuple[Tensor, ...], name: str
) -> Callable[[Tensor], Any] | None:
    """`function` as one of u alone, or None if it does not take u."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # torch's own functions have none
        return None
    parameters = signature.parameters
    if "u" not in parameters:
        if _accepts(signature, *points):
            return None
    elif _accepts(signature, *points, u=None):
        return lambda u: function(*points, u=u)
    elif next(iter(parameters)) == "u":
        variadic = any(each.kind == each.VAR_POSITIONAL for each in parameters.values())
        if not variadic and _accepts(signature, None):
            return function
        if _accepts(signature, None, *points):
            return lambda u: function(u, *points)
    letters = ", ".join("xyz"[: len(points)])
    raise TypeError(
        f"{name} must take ({letters}), ({letters}, u) or (u), with the solution's parameter "
        f"named u; it takes {signature}"
    )


def _accepts(signature: inspect.Signature, *positional: object, **named: object) -> bool:
    try:
        signature.bind(*positional, **named)
    except TypeError:
        return False
    return True
