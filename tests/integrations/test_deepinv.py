import copy
import doctest
import importlib.util
from functools import partial

import pytest
import torch

from benchmarks._deepinv import import_deepinv
from tensorextrap.integrations import accelerate_deepinv


@pytest.fixture(scope="module")
def dinv():
    if importlib.util.find_spec("deepinv") is None:
        pytest.skip("deepinv is not installed")
    return import_deepinv()


class Problem:
    """Ridge regression with a badly scaled diagonal operator, and its exact solution."""

    def __init__(self, dinv, weight=0.01):
        gains = torch.linspace(0.05, 1, 64, dtype=torch.float64).view(1, 1, 8, 8)
        generator = torch.Generator().manual_seed(0)
        self.y = torch.randn(2, 1, 8, 8, dtype=torch.float64, generator=generator)
        self.physics = dinv.physics.LinearPhysics(
            A=lambda x, **_: gains * x, A_adjoint=lambda y, **_: gains * y, tol=1e-14, max_iter=200
        )
        self.gains, self.exact = gains, gains * self.y / (gains**2 + weight)
        self.options = {
            "data_fidelity": dinv.optim.L2(),
            "prior": dinv.optim.Tikhonov(),
            "lambda_reg": weight,
            "stepsize": 0.9,
            "max_iter": 2000,
            "early_stop": True,
            "thres_conv": 1e-7,
        }

    def solve(self, model):
        x, metrics = model(self.y, self.physics, compute_metrics=True)
        return x, len(metrics["residual"][0])


LEAST_SQUARES = ["PGD", "GD", "ADMM", "DRS", "HQS", "PDCP", "MD", "PMD"]
EMISSION = ["MLEM", "OSEM", "BSREM"]
REFUSED = {"FISTA": "momentum", "BlindRL": "physics", "DPIR": "change with the iteration"}


def test_every_optimiser_of_deepinv_has_a_test_here(dinv):
    base, classes = dinv.optim.BaseOptim, vars(dinv.optim).items()
    listed = {name for name, c in classes if isinstance(c, type) and issubclass(c, base)}
    assert listed == {"BaseOptim", "SIRT", *LEAST_SQUARES, *EMISSION, *REFUSED}


@pytest.mark.parametrize("name", LEAST_SQUARES)
def test_the_same_answer_in_a_fraction_of_the_iterations(dinv, name):
    problem = Problem(dinv)
    if name not in ("PGD", "GD", "MD", "PMD"):
        # The closed form spares an inner solve in every iteration.
        problem.physics = dinv.physics.DecomposablePhysics(mask=problem.gains)
    build = getattr(dinv.optim, name)
    expected, plain = problem.solve(build(**problem.options))
    model = accelerate_deepinv(build(**problem.options))
    x, iterations = problem.solve(model)
    assert model.has_converged
    assert 5 * iterations < plain
    torch.testing.assert_close(x, expected if name == "HQS" else problem.exact, rtol=0, atol=1e-3)
    assert torch.equal(problem.solve(model)[0], x)


class Scan:
    """Emission tomography of two discs on an empty background, at two doses."""

    def __init__(self, dinv, size=12):
        a, b = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
        image = (a**2 + b**2 < 0.5) + 1.0 * ((a - 0.2) ** 2 + b**2 < 0.1)
        self.physics = dinv.physics.Tomography(size, size, normalize=False)
        self.mean = self.physics.A(image.expand(2, 1, size, size))
        doses = torch.tensor([20.0, 500.0]).view(2, 1, 1, 1)
        self.y = torch.poisson(doses * self.mean, torch.Generator().manual_seed(0)) / doses

    def divergence(self, x):
        mean = self.physics.A(x).double()
        return (mean - self.y + torch.xlogy(self.y, self.y / mean.clamp(min=1e-30))).sum((1, 2, 3))


def lowest_inputs(model):
    """The smallest entry of each point at which the model takes a step, as a list that fills."""
    lowest = []
    model.fixed_point.iterator.register_forward_pre_hook(
        lambda _, inputs: lowest.append(inputs[0]["est"][0].min().item())
    )
    return lowest


@pytest.mark.parametrize("name", EMISSION)
def test_emission_images_stay_positive_and_gain_three_times(dinv, name):
    scan, build = Scan(dinv), getattr(dinv.optim, name)
    plain = build(max_iter=150)(scan.y, scan.physics)
    model = accelerate_deepinv(build(max_iter=50))
    lowest = lowest_inputs(model)
    x = model(scan.y, scan.physics)
    assert min(lowest) >= 0
    assert x.min() >= 0
    assert (scan.divergence(x) < 1.01 * scan.divergence(plain)).all()


@pytest.mark.parametrize("method", ["anderson", "rre", "epsilon"])
def test_every_kind_of_method_keeps_mlem_positive(dinv, method):
    scan = Scan(dinv)
    model = accelerate_deepinv(dinv.optim.MLEM(max_iter=30), method)
    assert model(scan.y, scan.physics).min() >= 0


def test_sirt_may_go_negative_as_the_plain_one_does(dinv):
    scan = Scan(dinv)
    plain = dinv.optim.SIRT(max_iter=150)(scan.y, scan.physics)
    x = accelerate_deepinv(dinv.optim.SIRT(max_iter=30))(scan.y, scan.physics)
    assert x.min() < 0
    assert (scan.physics.A(x) - scan.y).norm() < (scan.physics.A(plain) - scan.y).norm()


@pytest.mark.parametrize("name", ["MD", "PMD"])
@pytest.mark.parametrize("potential", ["NegEntropy", "BurgEntropy"])
def test_mirror_descent_stays_in_the_domain_of_its_potential(dinv, name, potential):
    problem = Problem(dinv)
    problem.y = problem.y.clamp(-1, 1) * problem.gains
    options = {
        "bregman_potential": getattr(dinv.optim, potential)(),
        "data_fidelity": dinv.optim.L2(),
        "custom_init": lambda y, _: torch.ones_like(y),
        "stepsize": 0.5,
    }
    build = getattr(dinv.optim, name)
    model = accelerate_deepinv(build(max_iter=100, **options))
    lowest = lowest_inputs(model)
    x, plain = (m(problem.y, problem.physics) for m in (model, build(max_iter=200, **options)))
    exact = (problem.y / problem.gains).clamp(min=0)
    assert min(lowest) > 0
    assert (x - exact).norm() < (plain - exact).norm()


def test_a_step_that_leaves_the_domain_is_not_followed_or_returned(dinv):
    problem = Problem(dinv)
    options = {"data_fidelity": dinv.optim.L2(), "custom_init": lambda y, _: 0 * y + 0.01}
    build = partial(dinv.optim.MD, dinv.optim.BurgEntropy(), stepsize=3.0, **options)
    y = 2 * problem.gains  # the step is too long for an image of this brightness
    assert min(build(max_iter=n)(y, problem.physics).min() for n in range(15, 20)) < 0
    model = accelerate_deepinv(build(max_iter=40))
    lowest = lowest_inputs(model)
    assert model(y, problem.physics).min() > 0
    assert min(lowest) > 0


@pytest.mark.parametrize("beta", [1.0, 0.5])
def test_a_constraint_in_the_prior_is_kept(dinv, beta):
    problem = Problem(dinv)
    prior = dinv.optim.PnP(lambda x, _: x.clamp(min=0))
    options = {"prior": prior, "beta": beta, "custom_init": lambda y, _: torch.ones_like(y)}
    for steps in (5, 10, 20, 600):
        model = dinv.optim.PGD(**problem.options | options | {"max_iter": steps})
        x = accelerate_deepinv(model)(problem.y, problem.physics)
        assert x.min() >= 0
    torch.testing.assert_close(x, (problem.y / problem.gains).clamp(min=0), rtol=0, atol=1e-2)


def test_the_cost_belongs_to_the_point_that_carries_it(dinv):
    problem = Problem(dinv)
    model = accelerate_deepinv(dinv.optim.PGD(**problem.options | {"crit_conv": "cost"}))

    def check(iterator, inputs):
        iterate, *rest = inputs
        assert torch.equal(iterate["cost"], iterator.cost_fn(iterate["est"][0], *rest))

    model.fixed_point.iterator.register_forward_pre_hook(check)
    problem.solve(model)
    assert model.has_converged


def test_the_dual_variable_of_stacked_operators_is_extrapolated_too(dinv):
    problem, pair = Problem(dinv), dinv.utils.TensorList
    gains, y = problem.gains / 2**0.5, pair([problem.y / 2**0.5] * 2)
    physics = dinv.physics.stack(*[dinv.physics.DecomposablePhysics(mask=gains)] * 2)

    class Fidelity(dinv.optim.DataFidelity):
        def prox_conjugate(self, u, y, physics, gamma):
            return (u - gamma * y) / (1 + gamma)

    options = {"K": physics.A, "K_adjoint": physics.A_adjoint, "data_fidelity": Fidelity()}
    options |= {"prior": dinv.optim.PnP(lambda x, _: x / 1.009), "max_iter": 100}
    x = accelerate_deepinv(dinv.optim.PDCP(**problem.options | options))(y, physics)
    torch.testing.assert_close(x, problem.exact, rtol=0, atol=1e-3)


@pytest.mark.usefixtures("dinv")
def test_the_example_of_the_docstring():
    text = accelerate_deepinv.__doc__.replace("# doctest: +SKIP", "")
    example = doctest.DocTestParser().get_doctest(text, {}, "accelerate_deepinv", None, 0)
    with torch.random.fork_rng():
        assert doctest.DocTestRunner().run(example).failed == 0


def test_a_copy_is_its_own_model_and_a_short_run_ends_on_a_proximal_step(dinv):
    problem = Problem(dinv, weight=0.2)
    options = problem.options | {"prior": dinv.optim.L1Prior(), "max_iter": 12}
    model = accelerate_deepinv(dinv.optim.PGD(**options))
    x, iterations = problem.solve(copy.deepcopy(model))
    assert iterations == 12
    steps = []
    model.fixed_point.iterator.register_forward_hook(lambda *io: steps.append(io[2]["est"][0]))
    assert torch.equal(x, problem.solve(model)[0])
    assert all(any(torch.equal(x[i], step[i]) for step in steps) for i in range(len(x)))


def test_an_equilibrium_model_still_trains(dinv):
    problem = Problem(dinv, weight=0.25)
    options = problem.options | {"DEQ": True, "trainable_params": ["lambda"], "max_iter": 100}
    model = accelerate_deepinv(dinv.optim.PGD(**options))
    model(problem.y, problem.physics).sum().backward()
    (weight,) = model.parameters()
    exact = -(problem.exact / (problem.gains**2 + 0.25)).sum()
    assert weight.grad.item() == pytest.approx(exact.item(), rel=1e-3)


@pytest.mark.parametrize("name", REFUSED)
def test_algorithms_that_are_not_one_map_are_refused(dinv, name):
    options = {"denoiser": dinv.models.MedianFilter()} if name == "DPIR" else {}
    with pytest.raises(ValueError, match=REFUSED[name]):
        accelerate_deepinv(getattr(dinv.optim, name)(**options))


@pytest.mark.parametrize(
    ("name", "options", "word"),
    [
        ("PGD", {"unfold": True, "trainable_params": ["stepsize"]}, "unfolding"),
        ("PGD", {"backtracking": True}, "backtracking"),
        ("PGD", {"stepsize": [1.0, 0.5], "max_iter": 2}, "change with the iteration"),
    ],
)
def test_settings_that_are_not_one_map_are_refused(dinv, name, options, word):
    with pytest.raises(ValueError, match=word):
        accelerate_deepinv(getattr(dinv.optim, name)(**Problem(dinv).options | options))


def test_other_objects_are_refused(dinv):
    with pytest.raises(TypeError, match="BaseOptim"):
        accelerate_deepinv(torch.nn.Identity())
