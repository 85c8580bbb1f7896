"""RRE, MPE, MMPE and TEA against determinants and Krylov methods."""

import mpmath
import numpy as np
import pytest
import torch
from scipy.sparse.linalg import bicg, gmres
from torch.testing import assert_close

import tensorextrap as tx
from tests.problems import Recorded, affine, randn

DTYPES = [torch.float64, torch.complex128]


def linear_system(n=25, dtype=torch.float64):
    return 0.8 * randn(n, n, dtype=dtype) / n**0.5, randn(n, dtype=dtype, seed=1)


def iterates(matrix, shift, count):
    terms = [0 * shift]
    while len(terms) < count:
        terms.append(matrix @ terms[-1] + shift)
    return torch.stack(terms)


def ratio_of_determinants(terms, rows):
    with mpmath.workdps(40):
        below = rows.tolist()
        denominator = mpmath.det(mpmath.matrix([[1] * len(below[0]), *below]))
        tops = terms[: len(below[0])].T.tolist()
        values = [complex(mpmath.det(mpmath.matrix([top, *below])) / denominator) for top in tops]
    return torch.tensor(values, dtype=torch.complex128)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ["rre", "mpe", "mmpe", "tea"])
def test_the_determinant_definition(name, dtype, kernels):
    k, y = 3, randn(3, 6, dtype=dtype, seed=2)
    terms = randn(2 * k + 1 if name == "tea" else k + 2, 6, dtype=dtype)
    steps = terms.diff(dim=0)
    method, rows = {
        "rre": lambda: (tx.RRE(), steps.diff(dim=0).conj() @ steps.T),
        "mpe": lambda: (tx.MPE(), steps[:k].conj() @ steps.T),
        "mmpe": lambda: (tx.MMPE(y=y), y.conj() @ steps.T),
        "tea": lambda: (tx.TEA(y=y[0]), (steps @ y[0].conj()).unfold(0, k + 1, 1)),
    }[name]()
    value = tx.extrapolate(terms, method).value
    assert_close(value.to(torch.complex128), ratio_of_determinants(terms, rows))


@pytest.mark.parametrize("dtype", DTYPES)
def test_restarted_rre_is_restarted_gmres(dtype, kernels):
    matrix, shift = linear_system(dtype=dtype)
    f = Recorded(lambda x: matrix @ x + shift)
    tx.fixed_point(f, 0 * shift, tx.RRE(4), max_evals=16, check_every=None)
    system = np.eye(25) - matrix.numpy()
    for cycles in (1, 2, 3):
        expected, _ = gmres(system, shift.numpy(), restart=4, maxiter=cycles, rtol=0)
        assert_close(f.copies[5 * cycles], torch.from_numpy(expected))


@pytest.mark.parametrize("k", [1, 4, 12])
def test_mpe_is_fom(k):
    matrix, shift = linear_system()
    system, basis = torch.eye(25) - matrix, shift[:, None] / shift.norm()
    for _ in range(k - 1):
        basis = torch.linalg.qr(torch.column_stack([basis, system @ basis[:, -1]]))[0]
    galerkin = basis @ torch.linalg.solve(basis.T @ system @ basis, basis.T @ shift)
    assert_close(tx.extrapolate(iterates(matrix, shift, k + 2), "mpe").value, galerkin)


def test_tea_is_the_method_of_lanczos():
    matrix, shift = linear_system()
    expected, _ = bicg(np.eye(25) - matrix.numpy(), shift.numpy(), maxiter=4, rtol=0)
    assert_close(
        tx.extrapolate(iterates(matrix, shift, 9), "tea").value, torch.from_numpy(expected)
    )


def test_mmpe_without_y_tests_the_pivot_coordinates():
    terms = randn(5, 9)
    pivots = torch.linalg.lu(terms.diff(dim=0)[:3].T)[0].T[:3]
    assert_close(*(tx.extrapolate(terms, m).value for m in ("mmpe", tx.MMPE(y=pivots))))


@pytest.mark.parametrize("name", ["rre", "mpe", "mmpe", "tea"])
@pytest.mark.parametrize("count", [7, 13])
def test_exact_on_the_kernel_even_with_too_high_an_order(name, count, kernels):
    limit, modes = randn(10), randn(3, 10, seed=1)
    powers = torch.tensor([0.9, -0.6, 1.3]).double() ** torch.arange(count)[:, None]
    assert_close(tx.extrapolate(limit + powers @ modes, name).value, limit)


def test_a_high_order_does_not_lose_half_the_digits():
    rates = torch.linspace(0.1, 0.95, 9, dtype=torch.float64)
    terms = iterates(torch.diag(rates), torch.ones_like(rates), 11)  # condition number 1e7
    assert_close(tx.extrapolate(terms, "rre").value, 1 / (1 - rates), rtol=1e-6, atol=0)


def test_each_cycle_begins_with_its_warmup():
    g, x0, _ = affine((20, 1))
    f = Recorded(g)
    tx.fixed_point(f, x0, tx.MPE(2, warmup=4), max_evals=23, check_every=None)
    jumps = [i for i in range(1, 23) if not torch.equal(f.copies[i], g(f.copies[i - 1]))]
    assert jumps == [7, 14, 21]


def test_y_of_the_wrong_size_is_named():
    with pytest.raises(ValueError, match="order=2 test states, not 3"):
        tx.fixed_point(torch.cos, randn(5), tx.MMPE(2, y=randn(3, 5)))
    with pytest.raises(ValueError, match=r"y has shape \(4,\), expected \(5,\)"):
        tx.fixed_point(torch.cos, randn(5), tx.TEA(y=randn(4)))


@pytest.mark.parametrize("method", [tx.RRE(), tx.MPE(3), tx.MMPE(2), tx.TEA(2)])
def test_the_weights_and_the_generalised_residual(method):
    matrix, shift = linear_system()
    terms = iterates(matrix, shift, 7)
    estimate = tx.extrapolate(terms, method)
    assert estimate.weights.sum().item() == pytest.approx(1)
    assert_close(estimate.weights @ terms, estimate.x)
    assert_close(estimate.residual, matrix @ estimate.x + shift - estimate.x)


def test_weights_are_matrices_and_tubes_in_the_other_algebras():
    terms = randn(4, 2, 9, 3)
    block = tx.extrapolate(terms, tx.RRE(algebra=tx.Block()), 1)
    assert_close((terms @ block.weights).sum(0), block.value)
    tubal = tx.extrapolate(terms, tx.RRE(algebra=tx.TProduct()), 1)
    spectrum = torch.fft.fft(terms) * torch.fft.fft(tubal.weights)[:, :, None]
    assert_close(torch.fft.ifft(spectrum.sum(0)).real, tubal.value)
