"""Small problems with known solutions, and the names of the methods."""

import torch

from tensorextrap._methods import METHODS

NAMES = list(METHODS)
# These work on each entry alone or on one rate, so maps that couple many modes gain little.
ONE_MODE = {
    "vector-aitken",
    "richardson",
    "aitken",
    "epsilon",
    "rho",
    "theta",
    "levin",
    "levin-t",
    "levin-v",
    "shanks",
    "iterated-shanks",
    "weniger",
    "levin-sidi",
}


def randn(*shape, seed=0, dtype=torch.float64, device="cpu"):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype).to(device)


def contraction(n, radius=0.9, seed=0, dtype=torch.float64, device="cpu"):
    """A Hermitian matrix with eigenvalues spread over [0, radius]."""
    wide = torch.complex128 if dtype.is_complex else torch.float64
    basis = torch.linalg.qr(randn(n, n, seed=seed, dtype=wide))[0]
    return (basis * torch.linspace(0, radius, n, dtype=torch.float64) @ basis.mH).to(device, dtype)


def affine(shape=(6, 2), radius=0.9, seed=0, dtype=torch.float64, device="cpu"):
    """x ↦ A x + b on matrices, a start at zero, and the fixed point."""
    wide = torch.complex128 if dtype.is_complex else torch.float64
    a, b = contraction(shape[-2], radius, seed, wide), randn(*shape, seed=seed + 1, dtype=wide)
    exact = torch.linalg.solve(torch.eye(len(a)) - a, b)
    a, b, exact = (t.to(device, dtype) for t in (a, b, exact))
    return lambda x: a @ x + b, torch.zeros_like(b), exact


class Recorded:
    """A map that keeps every tensor it was given, beside a copy made at the time."""

    def __init__(self, f):
        self.f, self.given, self.copies = f, [], []

    def __call__(self, x):
        self.given.append(x)
        self.copies.append(x.clone())
        return self.f(x)
