import math

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

import tensorextrap as tx
from benchmarks import _systems
from tests.problems import Recorded, randn


def cubic(x):
    return x**3 + 2 * x - x.roll(1, -1) - 1


def test_it_solves_as_many_classic_systems_as_minpack():
    ours = theirs = 0
    for build in _systems.SYSTEMS:
        F, x0 = build()
        with np.errstate(all="ignore"):
            points = (
                tx.root(F, x0, max_evals=500, on_failure="ignore").x,
                scipy.optimize.root(F, x0).x,
            )
        a, b = (np.linalg.norm(F(x)) <= 1e-7 * np.linalg.norm(F(x0)) for x in points)
        ours, theirs = ours + a, theirs + b
    assert ours >= theirs >= 15


@pytest.mark.parametrize("method", ["auto", tx.Anderson(4)], ids=str)
def test_the_residual_is_that_of_f_and_the_tolerance_is_relative_to_the_first(method, kernels):
    x0 = randn(3, 9)
    solution = tx.root(cubic, x0, method, rtol=1e-6, batch_dims=1)
    assert_close(solution.residual, cubic(solution.x).norm(dim=1), rtol=1e-9, atol=0)
    assert (solution.residual <= 1e-6 * cubic(x0).norm(dim=1)).all()
    assert solution.evals < tx.root(cubic, x0, method, batch_dims=1).evals


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("factor", [-1, 2.0**-66, -(2.0**66)])
def test_neither_the_sign_nor_the_scale_changes_a_step(factor, dtype, kernels):
    x0, unit, scaled = randn(7, dtype=dtype), Recorded(cubic), Recorded(lambda x: factor * cubic(x))
    for F in (unit, scaled):
        tx.root(F, x0)
    assert_close(torch.stack(scaled.copies), torch.stack(unit.copies))


@pytest.mark.parametrize("unit", [1e-20, 1e-6, 1e6, 1e20])
def test_a_start_at_zero_finds_the_scale_of_the_root(unit):
    solution = tx.root(
        lambda x: 3 * x - unit * x.new_tensor([1, 2]) + x.flip(0), torch.zeros(2).double()
    )
    assert_close(solution.x / unit, torch.tensor([1 / 8, 5 / 8]).double())
    assert solution.evals < 25


def test_states_of_every_kind():
    assert tx.root(lambda x: math.cos(x) - x, 0.0).x == pytest.approx(0.7390851332)
    assert tx.root(lambda z: z * z + 1, 1 + 1j).x ** 2 == pytest.approx(-1)
    x = tx.root(
        lambda s, k: {"a": s["b"] - k, "b": s["a"] ** 3 - 8}, {"a": 1.0, "b": 1.0}, args=(5,)
    ).x
    assert x == pytest.approx({"a": 2, "b": 5})


def test_a_start_on_the_edge_of_the_domain():
    for sign in (1, -1):
        x = tx.root(lambda x, s=sign: (s * x).sqrt() - 2, torch.zeros(1).double()).x
        assert float(x) == pytest.approx(4 * sign)


def test_a_start_at_the_root_takes_one_call():
    assert tx.root(lambda x: x - 2, 2.0).evals == 1


def test_no_root_is_a_failure_with_the_best_point(kernels):
    with pytest.warns(tx.ConvergenceWarning, match="1 of 2 samples"):
        solution = tx.root(
            lambda x: x * x + x.new_tensor([1, -4]), randn(2), batch_dims=1, max_evals=80
        )
    assert solution.converged.tolist() == [False, True]
    assert 1 <= solution.residual[0] < 1.1


@pytest.mark.parametrize("method", ["plain", "rre", tx.Anderson(damping=0.5)], ids=str)
def test_a_method_that_needs_a_map_is_refused(method):
    with pytest.raises(ValueError, match="root has no map"):
        tx.root(cubic, randn(3), method)
