"""Anderson and Auto with matrices and tubes as weights."""

import io

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import tensorextrap as tx
from tests.problems import Recorded, contraction, randn

OPTIONS = {"rtol": 1e-8, "relative_to": "first"}


def shared_modes(n=150, dtype=torch.float64):
    """A symmetric matrix with 16 slow modes."""
    basis, rates = torch.linalg.qr(randn(n, n))[0], torch.linspace(0, 0.5, n, dtype=torch.float64)
    rates[:16] = 1 - 1e-3 * torch.logspace(0, 2, 16)
    return (basis * rates @ basis.T).to(dtype)


A, B = shared_modes(), randn(150, 8, seed=1)


def textbook(f, x, steps, depth, tubes):
    """Least squares on the stacked columns, in each frequency if the last axis holds tubes."""
    points, residuals, images = [], [], []
    for _ in range(steps):
        points.append(x)
        image = f(torch.from_numpy(x)).numpy()
        r, g = (np.moveaxis(np.fft.fft(v), -1, 0) if tubes else v[None] for v in (image - x, image))
        residuals, images = [*residuals[-depth:], r], [*images[-depth:], g]
        if len(images) > 1:
            dr, dg = (np.concatenate(np.diff(v, axis=0), -1) for v in (residuals, images))
            g = g - dg @ np.linalg.pinv(dr) @ r
        x = np.fft.ifft(np.moveaxis(g, 0, -1)) if tubes else g[0]
        x = np.ascontiguousarray(x if np.iscomplexobj(image) else x.real)
    return torch.from_numpy(np.array(points))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("tubes", [False, True])
def test_every_iterate_follows_the_definition(tubes, dtype, kernels):
    a, b = contraction(40, 0.9, dtype=dtype), randn(40, 3, *[4] * tubes, dtype=dtype, seed=3)
    f = Recorded(lambda x: torch.tensordot(a, x, 1) + 0.01 * (x / 20).sin() + b)
    method = tx.Anderson(3, algebra=tx.TProduct(block=True) if tubes else tx.Block())
    tx.fixed_point(f, 0 * b, method, max_evals=9, check_every=None)
    assert_close(
        torch.stack(f.copies), textbook(f.f, 0 * b.numpy(), 9, 3, tubes), rtol=1e-6, atol=1e-6
    )


DEPENDENT = torch.cat([B[:, :1], 0 * B[:, :1], B[:, :6]], 1)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: A @ x + B,
        lambda x: A @ x + DEPENDENT,
        lambda x: A @ x.tanh() + 1e-4 * B,
    ],
    ids=["linear", "dependent", "nonlinear"],
)
def test_where_the_algebra_fits_it_needs_a_third_of_the_evaluations(f):
    scalar, block = (
        tx.fixed_point(f, 0 * B, tx.Auto(algebra=it), **OPTIONS) for it in (tx.Global(), tx.Block())
    )
    assert block.evals <= 0.35 * scalar.evals
    assert (block.x - scalar.x).norm() < 1e-5 * scalar.x.norm()


@pytest.mark.parametrize("algebra", [tx.Block(), tx.Block(0), tx.TProduct()], ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_where_it_does_not_fit_it_costs_little(algebra, seed):
    w, m, u = randn(40, 40, seed=seed) / 40**0.5, randn(8, 8, seed=5) / 8**0.5, randn(40, 8, seed=6)
    left, right = contraction(40, 0.75, seed), contraction(8, 0.24)
    for f in (lambda x: left @ x + x @ right + u, lambda x: (0.9 * w @ x @ m + 0.3 * u).tanh()):
        scalar = tx.fixed_point(f, 0 * u, **OPTIONS)
        assert (
            tx.fixed_point(f, 0 * u, tx.Auto(algebra=algebra), **OPTIONS).evals
            <= 1.3 * scalar.evals
        )


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_samples_and_units_stay_apart(dtype, kernels):
    a, b = A.to(dtype), randn(150, 8, dtype=dtype)
    shifts = torch.stack([b, 2.0**60 * b, b * torch.nan, 0 * b])
    options = {"rtol": 1e-5, "batch_dims": 1, "on_failure": "ignore", "max_evals": 30}
    solution = tx.fixed_point(
        lambda x: a @ x + shifts, torch.zeros_like(shifts), tx.Auto(algebra=tx.Block()), **options
    )
    assert solution.converged.tolist() == [True, True, False, True]
    assert_close(solution.x[1] / 2.0**60, solution.x[0], rtol=1e-2, atol=1e-2)


def test_a_diverging_map_and_a_root():
    method, exact = tx.Auto(algebra=tx.Block()), torch.linalg.solve(torch.eye(150) - A, B)
    for solve, f in [
        (tx.root, lambda x: x - A @ x - B),
        (tx.fixed_point, lambda x: x + 9 * (A @ x + B - x)),
    ]:
        solution = solve(f, 0 * B, method, 1e-9)
        assert (solution.x - exact).norm() < 1e-6 * exact.norm()
        assert solution.evals < 0.6 * solve(f, 0 * B, rtol=1e-9).evals


def test_the_gradient_is_exact():
    b = B.clone().requires_grad_()
    tx.fixed_point(lambda x: A @ x + b, 0 * B, tx.Auto(algebra=tx.Block())).x.mul(
        B
    ).sum().backward()
    assert_close(b.grad, torch.linalg.solve(torch.eye(150) - A, B), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "method", [tx.Auto(algebra=tx.Block()), tx.Anderson(3, algebra=tx.TProduct())], ids=str
)
def test_it_resumes_exactly_from_a_checkpoint(method):
    first, second, file, x = tx.Accelerator(method), tx.Accelerator(method), io.BytesIO(), 0 * B
    for _ in range(12):
        x = first.step(x, A @ x + B)
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for _ in range(5):
        x, resumed = first.step(x, A @ x + B), second.step(x, A @ x + B)
        assert torch.equal(x, resumed)


def test_it_never_reads_a_device():
    x0, method = torch.ones(2, 5, 3, device="meta"), tx.Auto(algebra=tx.TProduct(block=True))
    assert tx.fixed_point(
        torch.cos, x0, method, max_evals=3, batch_dims=1, check_every=None
    ).x.is_meta


def test_an_algebra_that_does_not_suit_is_refused_before_any_call():
    with pytest.raises(ValueError, match="names an axis"):
        tx.fixed_point(pytest.fail, B, tx.Auto(algebra=tx.Block(2)))
    with pytest.raises(TypeError, match="algebra must be"):
        tx.Anderson(algebra="block")
