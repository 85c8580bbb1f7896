"""The default method with each algebra, on matrix and tensor equations."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

import tensorextrap as tx

from ._harness import print_table, timed

ALGEBRAS = {
    "Global": tx.Global(),
    "Block": tx.Block(),
    "Block, last two axes": tx.Block((-2, -1)),
    "TProduct": tx.TProduct(),
    "TProduct, block": tx.TProduct(block=True),
}
NEED_THREE_AXES = ("Block, last two axes", "TProduct, block")


def equations(device: torch.device) -> Iterator[tuple[str, Callable[[Tensor], Tensor], Tensor]]:
    generator = torch.Generator().manual_seed(0)

    def randn(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64).to(device)

    def symmetric(n: int, top: float, outliers: int = 0) -> Tensor:
        """Eigenvalues spread over [0, top], or over [0, top / 2] but for a few near the top."""
        values = torch.linspace(0, top / 2 if outliers else top, n, dtype=torch.float64)
        values[:outliers] = 1 - (1 - top) * torch.logspace(0, 2, outliers)
        basis = torch.linalg.qr(randn(n, n))[0]
        return basis * values.to(device) @ basis.T

    spread, few, b = symmetric(1000, 0.99), symmetric(1000, 0.999, outliers=16), randn(1000, 8)
    yield "8 right-hand sides, even spectrum", lambda x: spread @ x + b, b
    yield "8 right-hand sides, 16 slow modes", lambda x: few @ x + b, b
    yield "the same, mildly nonlinear", lambda x: few @ x + b / 100 - x.tanh() / 1000, b
    yield "the same, strongly nonlinear", lambda x: few @ x + b - x.tanh() / 100, b

    left, right, c = symmetric(400, 0.2), symmetric(12, 0.795), randn(400, 12)
    yield "Sylvester, slow in the small factor", lambda x: left @ x + x @ right + c, c
    wide, narrow = symmetric(400, 0.795), symmetric(12, 0.2)
    yield "Sylvester, slow in the large factor", lambda x: wide @ x + x @ narrow + c, c

    first, second, third = symmetric(300, 0.1), symmetric(4, 0.45), symmetric(6, 0.445)
    d = randn(300, 4, 6)

    def sylvester(x: Tensor) -> Tensor:
        return torch.tensordot(first, x, 1) + second @ x + x @ third + d

    yield "Sylvester tensor equation", sylvester, d

    # In each frequency the operator has a narrow spectrum, around a rate of its own.
    rates = torch.linspace(0.895, 0, 17, dtype=torch.float64)
    slices = torch.stack([symmetric(100, 0.1) + r * torch.eye(100, device=device) for r in rates])
    e = randn(100, 3, 32)
    yield "t-product system", partial(t_product, slices, e), e
    slices, e = (
        torch.stack([symmetric(400, 0.999, outliers=16) for _ in range(3)]),
        randn(400, 8, 4),
    )
    yield "t-product system, 16 slow modes", partial(t_product, slices, e), e

    weight, mix, u = randn(100, 100) / 11, randn(8, 8) / 8**0.5, randn(100, 8)
    yield "layer that mixes both axes", lambda x: (weight @ x @ mix + 0.3 * u).tanh(), u


def t_product(slices: Tensor, shift: Tensor, x: Tensor) -> Tensor:
    spectrum = torch.view_as_real(torch.fft.rfft(x))
    product = torch.einsum("fij,jsfp->isfp", slices, spectrum).contiguous()
    return torch.fft.irfft(torch.view_as_complex(product)) + shift


def rows(device: torch.device) -> Iterator[list[str]]:
    for name, f, shift in equations(device):
        cells = []
        for label, algebra in ALGEBRAS.items():
            if label in NEED_THREE_AXES and shift.ndim < 3:
                cells.append("")
                continue
            options = {"rtol": 1e-8, "relative_to": "first"}
            solve = partial(
                tx.fixed_point, f, torch.zeros_like(shift), tx.Auto(algebra=algebra), **options
            )
            seconds, solution = timed(solve, 2)
            cells.append(f"{solution.evals:,} ({1e3 * seconds:,.0f})")
        yield [f"{name}, {'×'.join(map(str, shift.shape))}", *cells]


def main(device: torch.device) -> None:
    print_table(["evaluations (ms)", *ALGEBRAS], rows(device))
