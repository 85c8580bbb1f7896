"""Sequences of like problems. Each yields (map, start) and is sent the solution."""

import math
from collections.abc import Callable, Generator

import torch
from torch import Tensor

from ._divergent import _green, _grid
from ._suite import Built, _draw, _neighbours, _zeros

Sequence = Generator[Built, Tensor, None]
LENGTH = 24


def allen_cahn_steps() -> Sequence:
    """Implicit Euler steps by Jacobi sweeps."""
    t = _grid(32)
    u = (2 * math.pi * t).sin()[:, None] * (3 * math.pi * t).sin() + 0.2
    for _ in range(LENGTH):
        u = yield lambda v, u=u: (u + 0.05 * (v - v**3) + 0.8 * sum(_neighbours(v))) / 4.2, u


def added_mass_steps() -> Sequence:
    """A string in a heavy fluid, under a load that travels."""
    t = _grid(100)
    fluid, u = 30 * math.pi**2 * _green(t), 0 * t
    for step in range(LENGTH):
        load = (-50 * (t - 0.3 - 0.01 * step) ** 2).exp()
        u = yield lambda v, load=load: load - fluid @ ((1 + 0.3 * v * v) * v), u


def bratu_continuation() -> Sequence:
    u = _zeros(20, 20)
    for step in range(LENGTH):
        heat = (4 + step / 20) / 21**2
        u = yield lambda v, heat=heat: (sum(_neighbours(v)) + heat * v.exp()) / 4, u


def new_right_hand_sides() -> Sequence:
    draw = _draw(40)
    basis = torch.linalg.qr(draw(120, 120))[0]
    matrix = basis * torch.linspace(-0.5, 0.99, 120, dtype=torch.float64) @ basis.T
    for _ in range(LENGTH):
        shift = draw(120)
        yield lambda x, shift=shift: matrix @ x + shift, 0 * shift


def layer_in_training() -> Sequence:
    """A recurrent layer whose weights drift."""
    draw = _draw(41)
    weight, drift, drive, z = draw(64, 64) / 7.5, draw(64, 64) / 8, 0.3 * draw(64), _zeros(64)
    for step in range(LENGTH):
        now = weight + 0.001 * step * drift
        z = yield lambda v, now=now: torch.tanh(now @ v + drive), z


def regularisation_path() -> Sequence:
    draw = _draw(42)
    a = draw(300, 40) * torch.logspace(0, -1, 40)
    label, w = (a @ draw(40) + draw(300) > 0).double(), _zeros(40)
    rate = 4 / float(torch.linalg.matrix_norm(a, 2)) ** 2
    for step in range(LENGTH):
        decay = 3 * 0.95**step
        w = yield lambda v, d=decay: v - rate * (a.T @ ((a @ v).sigmoid() - label) + d * v), w


def sinkhorn_flow() -> Sequence:
    """Optimal transport to a cloud that moves."""
    draw = _draw(43)
    source, target, u = draw(60, 2), draw(60, 2), _zeros(60)
    for step in range(LENGTH):
        gain = -(torch.cdist(source, target * (1 + 0.005 * step)) ** 2) / 0.3
        u = yield lambda v, g=gain: -(g - (g + v[:, None]).logsumexp(0)).logsumexp(1), u


def unrelated_layers() -> Sequence:
    draw = _draw(44)
    for _ in range(LENGTH // 2):
        weight, drive = draw(50, 50) / 9, draw(50)
        yield lambda v, w=weight, u=drive: torch.tanh(w @ v + u), 0 * drive


def unrelated_systems() -> Sequence:
    draw = _draw(45)
    for step in range(LENGTH // 2):
        basis, shift = torch.linalg.qr(draw(300, 300))[0], draw(300)
        rates = torch.linspace(-3 * (step % 3 == 2), 0.95 if step % 2 else 0.3, 300).double()
        yield lambda x, q=basis, d=rates, b=shift: q @ (d * (q.T @ x)) + b, 0 * shift


def abrupt_changes() -> Sequence:
    """Diffusion whose conductivities are redrawn at every second step."""
    draw, u = _draw(46), _zeros(16, 16)
    for step in range(LENGTH // 2):
        if step % 2 == 0:
            share = (1.5 * draw(16, 16) + 2).sigmoid() / 4
        source = draw(16, 16)
        u = yield lambda v, s=share, b=source: s * sum(_neighbours(v)) + b, u


Builder = Callable[[], Sequence]
# fmt: off
RELATED: list[Builder] = [
    allen_cahn_steps, added_mass_steps, bratu_continuation, new_right_hand_sides,
    layer_in_training, regularisation_path, sinkhorn_flow,
]
# fmt: on
UNRELATED: list[Builder] = [unrelated_layers, unrelated_systems, abrupt_changes]
