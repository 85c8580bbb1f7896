"""The first steps of a solve, which find a rough solution and a shift that keeps the maps stable.

The maps treat g explicitly, and diverge where it is steep. Adding a multiple of u to both sides of
the equation, as large as the slope of g near the solution, cures that. Convection needs the same.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ._semilinear import Point, Semilinear

_MOST_STEPS, _MOST_CUTS = 50, 40
_STEADY = 0.1  # the change in the slope, or in the logarithm of the gain, that ends the opening
_MOST_GAIN = 3.0  # the largest change in that logarithm over which a step is trusted
_LEAST_SHIFT = 1e-4  # where g is flat, as a share of the stiffness: it bounds the steps of the mean
_MARGIN = 4.0  # how much the mean slope of g may fall between the rough solution and the true one


class Opening(NamedTuple):
    point: Tensor
    """Without a shift, the first Picard iterate; with one, a rough solution."""
    shift: Tensor | None
    monotone: bool
    """Whether g nowhere falls enough to matter, so that there is only one solution to find."""
    slowness: float = 1.0
    """How many times the shift may shorten a Picard step."""


@torch.no_grad()
def open_solve(problem: Semilinear) -> Opening:
    """Take one Picard step if that shows the problem to be mild, and otherwise damped ones."""
    stiffness, here = problem.M.stiffness, Point(problem, problem.start)
    # With no Dirichlet side only the shift resists a constant, so it must not vanish.
    loose = torch.zeros_like(stiffness, dtype=torch.bool)
    if problem.floating is not None:
        loose = ~problem.floating
    slack, shift = stiffness.where(~loose, 0), stiffness.where(loose, 0)
    ahead = Point(problem, here.picard(shift if loose.any() else None))
    least, most = _extreme_slopes(ahead)
    mild = most + problem.M.convective_shift(ahead.u, ahead.gain) <= stiffness
    mild = mild & ~loose & (_gain_change(here, ahead) <= 1)
    # A sample that is not finite at the start cannot be helped.
    done = mild | ~ahead.u.sum(problem.A.axes, keepdim=True).isfinite()
    if done.all() and not loose.any():
        return Opening(ahead.u, None, bool((least >= -stiffness / 4).all()))

    for _ in range(_MOST_STEPS):
        if done.any():
            ahead = Point(problem, here.u.where(done, ahead.u))
        before, here = here, _shortened(here, ahead)
        least, most = _extreme_slopes(here)
        slope = torch.where(loose, most.maximum(-least), most.clamp_min(0))
        slope = slope.where(~loose | (slope != 0), (shift / 4).maximum(_LEAST_SHIFT * stiffness))
        slope = slope + problem.M.convective_shift(here.u, here.gain)
        steady = (slope - shift).abs() <= _STEADY * (slope + slack)
        steady = (steady | (most < 0)) & (_gain_change(before, here) <= _STEADY)
        shift, done = shift.where(done, slope), done | steady
        if done.all():
            break
        ahead = Point(problem, here.picard(1.2 * shift))
    lowest = torch.where(loose, anchor(here) / _MARGIN, stiffness) if loose.any() else stiffness
    slowness = 1 + (shift / lowest).nan_to_num(0).max()
    # A constant that g pushes away from the solution needs a step against the push.
    shift = shift.where(~(loose & (most < 0) & (shift < 0.75 * stiffness)), -shift)
    return Opening(here.u, shift, bool((least >= -slack / 4).all()), float(slowness))


def anchor(point: Point) -> Tensor:
    """How firmly g holds the mean of u where no side does, up to what holds the other modes."""
    return point.problem.mean(_slopes(point).abs()).minimum(point.problem.M.stiffness)


def _shortened(here: Point, ahead: Point) -> Point:
    """The step to `ahead`, cut back until the defect no longer points far against it."""
    problem, step = here.problem, ahead.u - here.u
    direction = step * here.gain
    direction /= direction.abs().amax(problem.A.axes, keepdim=True)
    push = problem.mean(direction * here.defect)
    length = torch.ones_like(push)
    for _ in range(_MOST_CUTS):
        left = problem.mean(direction * ahead.defect) / push
        too_far = (push > 0) & ~((left >= -0.5) & (_gain_change(here, ahead) <= _MOST_GAIN))
        if not too_far.any():
            break
        secant = (1 / (1 - left)).nan_to_num(0).clamp(0.2, 0.7)
        length = length * secant.where(too_far, 1)
        ahead = Point(problem, here.u.addcmul(length, step))
    return ahead


def _gain_change(before: Point, after: Point) -> Tensor:
    """The largest change in the logarithm of the gain."""
    ratio, axes = after.gain / before.gain, after.problem.A.axes
    if ratio.ndim:
        ratio = ratio.amax(axes, keepdim=True).maximum(1 / ratio.amin(axes, keepdim=True))
    return ratio.log()


def _slopes(point: Point) -> Tensor:
    """The slope of g at each point, by a coarse difference, against the gain of the diffusion."""
    problem, u = point.problem, point.u
    nudge = 0.01 * u.abs().amax(problem.A.axes, keepdim=True)
    nudge = nudge.clamp_min(torch.finfo(u.dtype).tiny)
    return (problem.reaction(u + nudge) - problem.reaction(u)) / (nudge * point.gain)


def _extreme_slopes(point: Point) -> tuple[Tensor, Tensor]:
    slopes, axes = _slopes(point), point.problem.A.axes
    return slopes.amin(axes, keepdim=True), slopes.amax(axes, keepdim=True)
