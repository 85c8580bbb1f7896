"""Anderson acceleration against its definition, solved by NumPy's least squares."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import tensorextrap as tx
from benchmarks._suite import bratu_jacobi
from tests.problems import Recorded, affine, contraction, randn


def textbook(f, x, steps, depth, damping=1.0, restart=False, interval=1):
    points, residuals, depth = [], [], depth or steps
    for step in range(1, steps + 1):
        points.append(x)
        r = f(torch.from_numpy(x)).numpy() - x
        kept = 1 if restart and len(residuals) > depth else depth
        residuals, share = (
            [*residuals[-kept:], r],
            damping(step - 1) if callable(damping) else damping,
        )
        images = np.array(points[-len(residuals) :]) + share * np.array(residuals)
        x = images[-1]
        if step > 1 and step % interval == 0:
            gamma = np.linalg.lstsq(np.diff(residuals, axis=0).T, r, rcond=None)[0]
            x = x - gamma @ np.diff(images, axis=0)
    return torch.from_numpy(np.array(points))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    "settings",
    [
        {"depth": 1},
        {"depth": 4},
        {"depth": 9},
        {"depth": 3, "damping": 0.6},
        {"depth": 3, "damping": lambda step: 0.5 + 0.4 * (step % 2)},
        {"depth": 3, "restart": True},
        {"depth": 4, "interval": 3},
    ],
    ids=lambda settings: "-".join(settings) + str(settings["depth"]),
)
def test_every_iterate_follows_the_definition(settings, dtype, kernels):
    a, b = contraction(37, 0.95, dtype=dtype), randn(37, dtype=dtype, seed=3)
    f = Recorded(lambda x: a @ x + 0.01 * (x / 20).sin() + b)
    tx.fixed_point(f, 0 * b, tx.Anderson(**settings), max_evals=14, check_every=None)
    expected = textbook(f.f, np.zeros_like(b.numpy()), 14, **settings)
    assert_close(torch.stack(f.copies), expected, rtol=1e-6, atol=1e-6)


def test_damping_tames_an_oscillation():
    assert tx.fixed_point(lambda x: 4 - 3 * x, 0.0, tx.Plain(damping=0.25)).evals == 2


@pytest.mark.parametrize("method", ["auto", tx.Anderson(50), tx.Anderson(None)])
def test_a_small_linear_problem_takes_about_n_steps(method):
    f, x0, _ = affine((10, 1), radius=0.999)
    assert tx.fixed_point(f, x0, method).evals <= 14


def test_the_default_solves_bratu_in_a_hundredth_of_the_plain_steps():
    solution = tx.fixed_point(*bratu_jacobi(), rtol=1e-8, relative_to="first")
    assert solution.evals < 21_180 / 100
