import math

import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

import tensorextrap as tx
from tensorextrap.equations import Grid, pde_map, solve_pde

ITERATIONS = ["picard", "jacobi", "sor"]


def cube(u):
    return u**3


def survey(size, **options):
    grid = Grid((size, size), **options)
    exact = math.prod(torch.sin(math.pi * axis) for axis in grid.points)
    return 2 * math.pi**2 * exact + exact**3, grid


@pytest.mark.parametrize("iteration", ITERATIONS)
@pytest.mark.parametrize("shape", [(9,), (7, 4), (3, 5, 4), (1, 6)])
def test_a_quadratic_is_reproduced_exactly_on_any_box(shape, iteration, device):
    def exact(*x):
        return sum((k + 1) * axis**2 for k, axis in enumerate(x)) / 9 + x[0] * x[-1] / 5

    def f(*x):
        return exact(*x) ** 3 - len(x) * (len(x) + 1) / 9 - (0.4 if len(x) == 1 else 0)

    grid = Grid(shape, bounds=[(-1, 2), (0, 1), (1, 1.5)][: len(shape)], device=device)
    result = solve_pde(cube, f, grid, boundary=exact, iteration=iteration, tol=1e-11)
    assert_close(result.x, exact(*grid.points), rtol=0, atol=1e-10)


def test_the_error_is_of_second_order_and_richardson_removes_it():
    centres = [solve_pde(cube, *survey(n), tol=1e-13).x[n // 2, n // 2] for n in (7, 15, 31, 63)]
    errors = torch.stack(centres) - 1
    assert (errors[:-1] / errors[1:]).tolist() == pytest.approx([4, 4, 4], rel=0.01)
    assert abs(tx.extrapolate(centres, tx.Richardson(ratio=2, exponents=(2, 4))).value - 1) < 1e-10


@pytest.mark.parametrize("iteration", ITERATIONS)
def test_the_tolerance_bounds_the_error_however_slow_the_map(iteration):
    grid = Grid((16, 16))
    exact = solve_pde(cube, 30.0, grid, tol=1e-13).x
    plain, fast = (
        solve_pde(cube, 30.0, grid, iteration=iteration, method=method, tol=1e-5)
        for method in ("plain", "auto")
    )
    for result in (plain, fast):
        assert (result.x - exact).norm() <= 1e-5 * exact.norm()
    assert fast.evals < plain.evals / {"picard": 1.2, "jacobi": 10, "sor": 1}[iteration]


@pytest.mark.parametrize("method", ["anderson", "rre", "mpe", "mmpe", "tea"])
def test_every_method_speeds_up_the_jacobi_map(method):
    plain, fast = (
        solve_pde(cube, *survey(12), iteration="jacobi", method=m) for m in ("plain", method)
    )
    assert 3 * fast.evals < plain.evals


def test_a_slow_map_at_rest_in_single_precision_is_not_called_converged():
    grid = Grid(2000, dtype=torch.float32)
    (x,) = grid.points
    start = 1.01 * torch.sin(math.pi * x)  # a Jacobi step from here is below the rounding
    with pytest.warns(tx.ConvergenceWarning):
        result = solve_pde(
            lambda u: 0, math.pi**2 * start / 1.01, grid, x0=start, iteration="jacobi", max_evals=9
        )
    assert result.residual == pytest.approx(0.01, rel=0.05)


def test_the_surveys_picard_map_takes_seven_steps():
    step = pde_map(cube, *survey(80))
    start = torch.zeros(80, 80, dtype=torch.float64)
    assert tx.fixed_point(step, start, "plain", rtol=1e-6, relative_to="first").evals == 7


@pytest.mark.parametrize("iteration", ITERATIONS)
@pytest.mark.parametrize(
    ("g", "f", "plateau"),
    [
        (cube, 1e6, 100),
        (lambda u: 1e3 * torch.sinh(u), 1e5, math.asinh(100)),
        (lambda u: u.mul_(1e6), 1.0, 1e-6),
    ],
)
def test_a_stiff_reaction_needs_no_tuning(g, f, plateau, iteration):
    result = solve_pde(g, f, Grid((21, 21)), iteration=iteration, max_evals=100)
    assert result.x[10, 10].item() == pytest.approx(plateau, rel=1e-7)


@pytest.mark.parametrize(
    ("g", "boundary", "x0"),
    [
        (lambda u: 100 * torch.sinh(u), 8, 0),
        (lambda u: 1e3 * torch.sinh(u), 1, 10),
        (lambda u: 400 * (u**3 - u), 0, 0.3),
        (lambda u: -500 * u * (1 - u), 0, 0.5),
        (lambda u: 1e-8 * u**4, 3000, 0),
    ],
)
def test_steep_reactions_reach_their_positive_solution(g, boundary, x0):
    u = solve_pde(g, 0, Grid((15, 15)), boundary=boundary, x0=x0, max_evals=200).x
    whole = torch.nn.functional.pad(u, (1, 1, 1, 1), value=boundary)
    around = whole[2:, 1:-1] + whole[:-2, 1:-1] + whole[1:-1, 2:] + whole[1:-1, :-2]
    assert_close(4 * u + g(u) / 16**2, around, rtol=0, atol=1e-6 * u.norm())
    assert u.min() > 0


def test_bratu_is_solved_up_to_its_fold_and_fails_past_it():
    # In one dimension the fold is at 3.51383, and u(1/2) = 2 log cosh(θ/4).
    lams = [1.0, 3.5, 3.513, 3.515, 10.0]
    column = torch.tensor(lams, dtype=torch.float64)[:, None]
    with pytest.warns(tx.ConvergenceWarning, match="2 of 5 samples not converged.*fold"):
        result = solve_pde(lambda u: -column * u.exp(), 0, Grid(999), max_evals=60, history=True)
    assert result.converged.tolist() == [True, True, True, False, False]
    assert result.x.isfinite().all()
    assert result.history.shape == (60, 5)
    for lam, u in zip(lams[:3], result.x, strict=False):
        theta = scipy.optimize.brentq(
            lambda t, lam=lam: t - math.sqrt(2 * lam) * math.cosh(t / 4), 0, 4.7987
        )
        assert u[499].item() == pytest.approx(2 * math.log(math.cosh(theta / 4)), rel=1e-4)


@pytest.mark.parametrize("iteration", ITERATIONS)
def test_a_resonance_has_no_solution(iteration):
    eigenvalue = (2 * 20 * math.sin(math.pi / 40)) ** 2
    with pytest.raises(tx.ConvergenceError, match="resonance"):
        solve_pde(lambda u: -eigenvalue * u, 1, Grid(19), iteration=iteration, on_failure="raise")


def test_sources_and_boundary_values_broadcast_to_a_batch():
    grid, sources, edges = Grid((6, 5)), torch.tensor([0.0, 1, 1e4]), torch.tensor([0.0, 2])
    result = solve_pde(cube, sources.view(3, 1, 1), grid, boundary=edges.view(2, 1, 1, 1))
    alone = [[solve_pde(cube, f, grid, boundary=edge).x for f in sources] for edge in edges]
    assert_close(result.x, torch.stack([torch.stack(row) for row in alone]), rtol=1e-6, atol=0)


@pytest.mark.parametrize("iteration", ITERATIONS)
def test_the_solution_can_be_differentiated(iteration):
    def solution(strength, source, edge):
        options = {"boundary": edge, "iteration": iteration, "tol": 1e-13}
        return solve_pde(lambda u: strength * u**3, source, Grid((3, 2)), **options).x

    inputs = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (9.0, 40.0, 0.5)]
    assert torch.autograd.gradcheck(solution, inputs)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Grid((2, 2, 2, 2)), ValueError, "one to three axes"),
        (lambda: Grid(0), ValueError, "at least one point"),
        (lambda: Grid(4, bounds=(1, 0)), ValueError, "low < high"),
        (lambda: Grid(4, bounds=[(0, 1), (0, 1)]), ValueError, "one such pair an axis"),
        (lambda: Grid(4, dtype=torch.half), TypeError, "float32 or float64"),
        (lambda: solve_pde(cube, 1, (4, 4)), TypeError, "must be a Grid"),
        (lambda: solve_pde(0, 1, Grid(4)), TypeError, "g must be a function"),
        (lambda: solve_pde(cube, 1j, Grid(4)), TypeError, "f must be real"),
        (lambda: solve_pde(cube, math.nan, Grid(4)), ValueError, "f holds NaN"),
        (lambda: solve_pde(cube, torch.ones(5), Grid(4)), ValueError, "shape of f"),
        (lambda: solve_pde(lambda u: u[1:], 1, Grid(4)), ValueError, r"shape of g\(u\)"),
        (lambda: solve_pde(cube, 1, Grid(4), boundary=[0, 1]), ValueError, "boundary has shape"),
        (lambda: solve_pde(cube, 1, Grid(4), iteration="newton"), ValueError, "'picard'"),
        (lambda: pde_map(cube, 1, Grid(4), iteration="sor", omega=2), ValueError, "omega"),
    ],
)
def test_misuse_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
