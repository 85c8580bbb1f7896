"""The default on maps whose plain iteration diverges, and on chains that it must not slow down."""

import math
import statistics

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

import tensorextrap as tx
from benchmarks import _chains, _divergent, _systems
from tests.problems import randn


def test_it_solves_what_a_deep_window_solves_at_about_its_cost():
    ratios = []
    for problem in _divergent.problems(molecules=False):
        options = {"rtol": 1e-8, "relative_to": "first", "on_failure": "ignore"}
        assert not tx.fixed_point(problem.f, problem.x0, "plain", max_evals=60, **options).converged
        deep, default = (
            tx.fixed_point(problem.f, problem.x0, method, max_evals=500, **options)
            for method in (tx.Anderson(30), "auto")
        )
        if deep.converged:
            assert default.converged, problem.name
            ratios.append(default.evals / deep.evals)
    assert len(ratios) >= 15
    assert statistics.geometric_mean(ratios) <= 1.3


@pytest.mark.parametrize("mass", [1.5, 3, 20, 1e3, 1e6])
def test_an_added_mass_is_solved_without_waiting_for_an_overflow(mass, kernels):
    f, x0 = _divergent.added_mass(mass)
    solution = tx.fixed_point(f, x0, rtol=1e-8, relative_to="first", history=True)
    exact = scipy.optimize.root(lambda u: f(torch.tensor(u)).numpy() - u, x0.numpy(), tol=1e-13)
    np.testing.assert_allclose(solution.x, exact.x, atol=1e-6)
    assert solution.evals <= 30
    assert solution.history[2:].max() < 100 * solution.history[0]


def test_classic_systems_are_solved_as_fixed_points():
    def solved(build):
        F, x0 = build()
        options = {"rtol": 1e-8, "relative_to": "first", "max_evals": 500, "on_failure": "ignore"}
        with np.errstate(all="ignore"):
            return bool(tx.fixed_point(lambda x: x - F(x), x0, **options).converged)

    assert sum(map(solved, _systems.SYSTEMS)) >= 11 / 15 * len(_systems.SYSTEMS)


@pytest.mark.parametrize("factor", [1, -1, 30, 1e4, 1e12])
def test_the_size_of_the_overshoot_does_not_matter(factor):
    F, x0 = _systems.circle_and_exponential()
    with np.errstate(all="ignore"):
        solution = tx.fixed_point(lambda x: x - factor * F(x), x0, relative_to="first")
    assert np.abs(F(solution.x)).max() < 1e-9
    assert solution.evals < 60


def test_a_plain_step_that_leaves_the_domain_is_shortened(kernels):
    x0 = torch.tensor([4.0, 9.0, 0.5], dtype=torch.float64)
    assert_close(tx.fixed_point(lambda x: x - 9 * x.log(), x0).x, torch.ones_like(x0))


def test_samples_in_different_phases_share_a_batch(kernels):
    gains = torch.tensor([0.9, -7, 3, -1, 0.1], dtype=torch.float64)[:, None]
    shift = randn(5, 4)
    solution = tx.fixed_point(lambda x: gains * x + shift, 0 * shift, batch_dims=1)
    assert_close(solution.x, shift / (1 - gains))


@pytest.mark.parametrize("scale", [2.0**-66, 2.0**66])
def test_units_do_not_matter_in_the_damped_phase(scale, kernels):
    def f(x):
        return 1 - 5 * x - x.roll(1) ** 3

    x0 = 0.1 * randn(6, dtype=torch.float32)
    scaled = tx.fixed_point(lambda x: scale * f(x / scale), scale * x0)
    assert abs(scaled.evals - tx.fixed_point(f, x0).evals) <= 1


@pytest.mark.parametrize(("length", "method"), [(60, tx.Auto(memory=0)), (250, tx.Auto())])
def test_transport_along_a_chain_costs_little_more_than_plain_iteration(length, method):
    for name, f in _chains.chains(length).items():
        x0 = np.zeros(length)
        assert tx.fixed_point(f, x0, method).evals <= 1.5 * tx.fixed_point(f, x0, "plain").evals, (
            name
        )


def test_an_oscillation_in_one_unknown():
    assert tx.fixed_point(lambda x: 10 / x**2, 2.0).x == pytest.approx(10 ** (1 / 3))
    assert tx.fixed_point(lambda x: 2 / x, 1.0).x == pytest.approx(math.sqrt(2))
