"""What the residual is measured in: `scale`, `norm`, `patience`, and a caller's own error."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import tensorextrap as tx
from tests.problems import Recorded, affine, contraction, randn


def two_parts(pressure):
    a, b = contraction(12, 0.9), randn(12)

    def f(state):
        p = state["p"] / pressure
        return {"p": pressure * (p / 2 + 1), "u": a @ state["u"].tanh() + b + p.mean() / 9}

    return f, {"p": torch.zeros(3).double(), "u": 0 * b}


def test_a_small_part_beside_a_huge_one_is_solved_too(kernels):
    expected = tx.fixed_point(*two_parts(1.0), rtol=1e-8)
    f, x0 = two_parts(1e12)
    solution = tx.fixed_point(f, x0, rtol=1e-8, scale={"p": 1e12, "u": 1})
    assert_close(solution.x["u"], expected.x["u"])
    assert abs(solution.evals - expected.evals) <= 1
    image = f(solution.x)
    scaled = torch.cat([(image["p"] - solution.x["p"]) / 1e12, image["u"] - solution.x["u"]])
    assert float(solution.residual) == pytest.approx(float(scaled.norm()), rel=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_scales_broadcast_over_entries(dtype):
    g, x0, exact = affine((2, 6, 2), dtype=dtype)
    units = np.array([1e-9, 1e9])
    sizes = torch.tensor(units).to(dtype)
    solution = tx.fixed_point(lambda x: g(x / sizes) * sizes, x0, batch_dims=1, scale=units)
    assert_close(solution.x / sizes, exact, rtol=1e-3, atol=1e-3)


def test_a_projection_survives_the_scaling():
    f = Recorded(lambda x: x - 1)
    options = {"project": lambda x: x.clamp(min=0.3), "on_failure": "ignore", "max_evals": 9}
    solution = tx.fixed_point(f, randn(500), scale=randn(500).exp(), **options)
    assert min(x.min() for x in [*f.copies, solution.x]) == 0.3


@pytest.mark.parametrize(
    ("scale", "message"),
    [
        (0, "positive"),
        (math.inf, "finite"),
        (1j, "real"),
        ({"p": 1}, "keys"),
        ({"p": 1, "u": np.ones(5)}, "broadcast"),
    ],
)
def test_a_wrong_scale_is_named(scale, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tx.fixed_point(*two_parts(1.0), scale=scale)


@pytest.mark.parametrize("n", [5, 20_001])
@pytest.mark.parametrize("norm", [1, 2, math.inf])
def test_the_stopping_test_takes_any_of_three_norms(norm, n, kernels):
    rates, shift = 0.5 * randn(2, n).cos(), randn(2, n, seed=1)
    f = Recorded(lambda x: rates * x + shift)
    solution = tx.fixed_point(f, 0 * shift, "anderson", 1e-4, batch_dims=1, norm=norm, history=True)
    residuals = torch.stack([(f.f(x) - x).norm(norm, dim=1) for x in f.copies])
    assert_close(solution.history, residuals, rtol=1e-9, atol=0)
    goal = 1e-4 * f.f(solution.x).norm(norm, dim=1)
    assert (solution.residual <= goal).all()
    assert (residuals[-2] > goal).any()


def test_patience_gives_up_the_sample_that_stalls(kernels):
    rates = torch.tensor([0.9, 1.0], dtype=torch.float64)
    with pytest.warns(tx.ConvergenceWarning, match="stopped making progress"):
        solution = tx.fixed_point(
            lambda x: rates * x + 1, 0 * rates, "plain", batch_dims=1, patience=5
        )
    assert list(solution.status) == [tx.Status.CONVERGED, tx.Status.STALLED]
    assert tx.fixed_point(lambda x: x + 1, 0.0, patience=5, on_failure="ignore").evals == 6


@pytest.mark.parametrize("length", [6, 10, 25])
def test_an_error_vector_gives_the_steps_of_diis(length, kernels):
    a, b, measure = contraction(10, 0.95), randn(10), randn(length, 10, seed=2)
    accelerator, x, images, errors = tx.Accelerator(tx.Anderson(3)), 0 * b, [], []
    for _ in range(8):
        images, errors = [*images[-3:], a @ x + b], [*errors[-3:], measure @ (a @ x + b - x)]
        x = accelerator.step(x, images[-1], residual={"error": errors[-1]})
        # Pulay's weights sum to one and minimise the norm of the mixed error.
        weights = torch.linalg.solve(
            torch.stack(errors) @ torch.stack(errors).T, torch.ones(len(errors)).double()
        )
        assert_close(x, weights / weights.sum() @ torch.stack(images))


def test_an_error_vector_is_given_always_or_never():
    accelerator, x = tx.Accelerator(), randn(3)
    accelerator.step(x, x.cos(), residual=x)
    with pytest.raises(ValueError, match="every step"):
        accelerator.step(x, x.cos())
    with pytest.raises(ValueError, match="no use for a residual"):
        tx.Accelerator("rre").step(x, x.cos(), residual=x)


def test_the_objective_decides_whether_a_jump_is_undone(kernels):
    f, x0, _ = affine()
    for level, shift, undone in [(9.0, 0, True), (-9.0, 1e3, False)]:
        accelerator, x = tx.Accelerator("anderson"), x0
        for step in range(3):
            x = accelerator.step(x, f(x), objective=-step)
        assert accelerator.extrapolated
        accelerator.step(x, f(x) + shift, objective=level)
        assert accelerator.undone == undone


def test_every_result_shares_one_base():
    results = [
        "Solution",
        "Estimate",
        "series.Integral",
        "imaging.Reconstruction",
        "graphs.Ranking",
    ]
    results += [
        f"equations.{name}" for name in ("Result", "LinearResult", "FredholmResult", "Regularized")
    ]
    assert all(
        issubclass(eval(name, {name: getattr(tx, name) for name in tx.__all__}), tx.Outcome)
        for name in results
    )
