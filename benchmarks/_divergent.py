"""Maps on which plain iteration diverges or oscillates. Every third is set aside from tuning."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ._suite import Built, Problem, _draw, _neighbours, _zeros


def _grid(n: int) -> Tensor:
    return torch.arange(1, n + 1, dtype=torch.float64) / (n + 1)


def _green(t: Tensor) -> Tensor:
    """The inverse of −d²/dt² with fixed ends."""
    return torch.minimum(t[:, None], t) * (1 - torch.maximum(t[:, None], t)) * t[0]


def added_mass(mass: float, stiffening: float = 0.3) -> Built:
    t = _grid(100)
    fluid, load = mass * math.pi**2 * _green(t), (math.pi * t).sin()
    return lambda u: load - fluid @ ((1 + stiffening * u * u) * u), 0 * t


class Fock:
    """Restricted Hartree–Fock as a map of the Fock matrix."""

    def __init__(self, atoms: str) -> None:
        from pyscf import gto, scf

        self.field = scf.RHF(gto.M(atom=atoms, basis="6-31g", verbose=0))
        self.core, self.overlap = self.field.get_hcore(), self.field.get_ovlp()

    def density(self, matrix: Tensor) -> np.ndarray:
        energies, orbitals = self.field.eig(matrix.numpy(), self.overlap)
        return self.field.make_rdm1(orbitals, self.field.get_occ(energies, orbitals))

    def __call__(self, matrix: Tensor) -> Tensor:
        return torch.from_numpy(self.core + self.field.get_veff(dm=self.density(matrix)))


def fock(atoms: str) -> Built:
    build = Fock(atoms)
    return build, torch.from_numpy(build.core)


def charge_sloshing() -> Built:
    """Screening of a classical charged gas in a long periodic cell."""
    waves = 2 * math.pi * torch.fft.rfftfreq(128, 40 / 128, dtype=torch.float64)
    coulomb = torch.where(waves > 0, 1 / waves**2, 0)
    ions = 0.5 * torch.fft.irfft(torch.fft.rfft(_draw(30)(128)) * (-(waves**2) / 8).exp())

    def respond(density: Tensor) -> Tensor:
        potential = ions + torch.fft.irfft(coulomb * torch.fft.rfft(density))
        return 128 * (-potential).softmax(0)

    return respond, _zeros(128) + 1


def born_series() -> Built:
    """Scattering off a strong barrier, with real and imaginary parts side by side."""
    t = _grid(120)
    kernel = (12j * (t[:, None] - t).abs()).exp() / 24j * t[0] * 250 * (math.pi * t).sin() ** 2
    wave = (12j * t).exp()
    return lambda u: torch.view_as_real(wave + kernel @ torch.view_as_complex(u)), _zeros(120, 2)


def helmholtz_jacobi() -> Built:
    source = _draw(31)(12, 12)
    return lambda u: (sum(_neighbours(u)) + source) / 3.6, _zeros(12, 12)


def stiff_implicit_euler() -> Built:
    """One step of the Allen–Cahn equation, eight times as long as Picard iteration allows."""
    before = (3 * math.pi * _grid(60)).sin() + 0.3 * _draw(32)(60)

    def picard(u: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(u, (1, 1))
        return before + 2 * (padded[2:] - 2 * u + padded[:-2]) + 0.5 * (u - u**3)

    return picard, before


def cournot_best_response() -> Built:
    draw = _draw(33)
    cost, congestion = 1 + 0.3 * draw(12).abs(), 0.2 + draw(12).abs()
    return lambda q: ((10 - cost - q.sum() + q) / (2 + congestion)).relu(), _zeros(12) + 1


def logit_traffic() -> Built:
    draw = _draw(34)
    uses, free = (draw(40, 25) > 0.7).double(), 1 + draw(25).abs()

    def choose(flow: Tensor) -> Tensor:
        return 10 * uses.T @ (-uses @ (free * (1 + 0.15 * (flow / 2.5) ** 4))).softmax(0)

    return choose, _zeros(25)


def descent_ascent() -> Built:
    draw = _draw(35)
    a, c = draw(10, 10) / 5 + 0.5 * torch.eye(10), draw(2, 10)
    return lambda z: z - torch.stack([a @ z[1], -a.T @ z[0]]) - 0.05 * z.tanh() - c, _zeros(2, 10)


def poisson_boltzmann() -> Built:
    t = _grid(80)
    green = 60 * _green(t)
    return lambda u: 2 * (1 - t) - green @ u.sinh(), 0 * t


def ricker_competition() -> Built:
    """Twenty species whose equilibrium has lost its stability to chaos."""
    crowding = torch.eye(20) + 0.04 * _draw(36)(20, 20).abs()
    return lambda x: x * (2.9 * (1 - crowding @ x)).exp(), _zeros(20) + 0.5


def inhibitory_layer() -> Built:
    draw = _draw(37)
    a, drive = draw(150, 150) / 150**0.5, draw(150)
    return lambda z: torch.tanh(drive - 1.5 * a.T @ (a @ z)), _zeros(150)


def radiating_rod() -> Built:
    """A rod's temperature, with the radiated heat of the step before as its source."""
    t = _grid(50)
    green = 15 * _green(t)
    return lambda u: 1 + t / 2 - green @ (u**4 - 0.3), 1 + t / 2


def supercritical_fredholm() -> Built:
    t = _grid(100)
    kernel = 4 * (-3 * (t[:, None] - t).abs()).exp() * t[0]
    return lambda u: t.cos() + kernel @ (u + 0.05 * u.sin()), 0 * t


def overlong_gradient_step() -> Built:
    draw = _draw(38)
    a = draw(200, 25)
    label = (a @ draw(25) + 3 * draw(200) > 0).double()
    return lambda w: w - 0.2 * (a.T @ ((a @ w).sigmoid() - label) + w), _zeros(25)


def hypernetted_chain() -> Built:
    """The Ornstein–Zernike equation of a dense fluid of soft spheres."""
    r = 12.8 * _grid(255)
    k = math.pi / 12.8 * torch.arange(1, 256, dtype=torch.float64)
    sines, energy = (k[:, None] * r).sin(), 25 * (1 - r).relu() ** 2

    def close(gamma: Tensor) -> Tensor:
        c = 4 * math.pi * r[0] * sines @ (r * ((gamma - energy).exp() - 1 - gamma)) / k
        return k[0] / (2 * math.pi**2) * sines.T @ (k * 1.2 * c * c / (1 - 1.2 * c)) / r

    return close, 0 * r


def tatonnement() -> Built:
    """Log prices of a CES exchange economy, moved by the full excess demand."""
    draw = _draw(39)
    taste, owned = draw(2, 8, 15).abs() + 0.1

    def adjust(prices: Tensor) -> Tensor:
        shares = (taste.log() - 3 * prices).softmax(1)
        demand = (owned @ prices.exp()) @ shares / prices.exp()
        new = prices + (demand / owned.sum(0)).log()
        return new - new.mean()

    return adjust, _zeros(15)


def unstable_lorenz_state() -> Built:
    """A steady state of the Lorenz system, as a fixed point of its flow over a short time."""

    def flow(v: Tensor) -> Tensor:
        x, y, z = v.tolist()
        for _ in range(100):
            dx, dy, dz = 10 * (y - x), x * (35 - z) - y, x * y - 8 / 3 * z
            x, y, z = x + dx / 400, y + dy / 400, z + dz / 400
        return v.new_tensor([x, y, z])

    return flow, torch.tensor([8, 8, 31.0], dtype=torch.float64)


MOLECULES = {
    "carbon monoxide": "C 0 0 0; O 0 0 1.13",
    "stretched water": "O 0 0 0; H 0 1.2 0.9; H 0 -1.2 0.9",
    "lithium fluoride": "Li 0 0 0; F 0 0 1.56",
    "hydrogen cyanide": "H 0 0 -1.06; C 0 0 0; N 0 0 1.16",
    "formaldehyde": "C 0 0 0; O 0 0 1.21; H 0 0.94 -0.59; H 0 -0.94 -0.59",
    "beryllium oxide": "Be 0 0 0; O 0 0 1.33",
}

# fmt: off
_MAPS = [
    charge_sloshing, born_series, stiff_implicit_euler, helmholtz_jacobi, cournot_best_response,
    logit_traffic, descent_ascent, poisson_boltzmann, ricker_competition, inhibitory_layer,
    supercritical_fredholm, radiating_rod, overlong_gradient_step, hypernetted_chain,
    tatonnement, unstable_lorenz_state,
]
# fmt: on


def problems(molecules: bool = True) -> list[Problem]:
    builders: dict[str, Callable[[], Built]] = {
        f"added mass {mass}": partial(added_mass, mass) for mass in (3, 20, 100)
    }
    if molecules:
        builders |= {name: partial(fock, atoms) for name, atoms in MOLECULES.items()}
    builders |= {build.__name__.replace("_", " "): build for build in _MAPS}
    return [
        Problem(name, *build(), 1e-8, set_aside=index % 3 == 2)
        for index, (name, build) in enumerate(builders.items())
    ]
