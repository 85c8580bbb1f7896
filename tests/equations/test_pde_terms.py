"""Neumann and periodic sides, varying diffusion and convection."""

import math
from itertools import product

import pytest
import torch
from torch.testing import assert_close

import tensorextrap as tx
from tensorextrap.equations import Grid, pde_map, solve_pde
from tensorextrap.equations._transforms import MODES

D, N, P = "dirichlet", "neumann", "periodic"
ENDS = [(D, D), (N, N), (D, N), (N, D), (P, P)]


def cube(u):
    return u**3


def manufactured(grid, g, diffusion, convection):
    """A solution, and the data that autograd derives from it."""

    def exact(*x):
        periodic = [sides[0] == P for sides in grid.sides]
        waves = (
            torch.sin((2 * math.pi if p else 2) * c + 1) for p, c in zip(periodic, x, strict=True)
        )
        return 0.5 + math.prod(waves)

    def derive(x):
        x = [c.clone().requires_grad_() for c in x]
        u = exact(*x)
        slopes = torch.autograd.grad(u.sum(), x, create_graph=True)
        return x, u, slopes, [diffusion(*x, u=u) * slope for slope in slopes]

    def f(*x):
        x, u, slopes, fluxes = derive(x)
        total = 0 if g is None else g(u)
        for c, slope, flux, b in zip(x, slopes, fluxes, convection or [None] * len(x), strict=True):
            total = total - torch.autograd.grad(flux.sum(), c, retain_graph=True)[0]
            total = total if b is None else total + b(*x, u=u) * slope
        return total.detach()

    boundary, flux = {}, {}
    for (k, sides), (end, sign) in product(enumerate(grid.sides), enumerate("-+")):
        if sides[end] == D:
            boundary["xyz"[k] + sign] = exact
        if sides[end] == N:
            flux["xyz"[k] + sign] = lambda *x, k=k, s=2 * end - 1: s * derive(x)[3][k].detach()
    return exact(*grid.points), f, {"boundary": boundary, "flux": flux}


def observed_order(sides, g, diffusion, convection=None, sizes=(16, 32), unit=False):
    errors, steps = [], []
    for n in sizes:
        grid = Grid([n + k for k in range(len(sides))], sides=sides)
        exact, f, data = manufactured(grid, g, diffusion, convection)
        terms = {} if unit else {"diffusion": diffusion, "convection": convection}
        u = solve_pde(g, f, grid, x0=exact.mean(), **terms, **data).x
        errors.append((u - exact).abs().max())
        steps.append(math.prod(grid.spacing) ** (1 / len(sides)))
    return math.log(errors[0] / errors[1]) / math.log(steps[0] / steps[1])


def varying(*x, u):
    return 2 + torch.cos(2 * math.pi * x[0]) * torch.sin(2 * math.pi * x[-1]) + u * u / 2


def flow(*x, u):
    return 2 * torch.cos(2 * math.pi * x[-1]) + u


@pytest.mark.parametrize("g", [cube, None])
@pytest.mark.parametrize("first", ENDS)
@pytest.mark.parametrize("second", [(D, D), (N, N), (P, P)])
def test_the_laplacian_is_of_second_order_with_any_sides(first, second, g):
    assert observed_order([first, second], g, lambda *x, u: 1, unit=True) == pytest.approx(
        2, abs=0.1
    )


@pytest.mark.parametrize("g", [cube, None])
@pytest.mark.parametrize("sides", [[ends, ends] for ends in ENDS] + [[P, N], [(N, D), P], [N]])
def test_diffusion_and_convection_are_of_second_order(sides, g):
    order = observed_order(sides, g, varying, [flow] * len(sides), sizes=(24, 48))
    assert order == pytest.approx(2, abs=0.15)


def test_three_dimensions_with_three_kinds_of_side():
    order = observed_order([P, (D, N), D], cube, varying, [flow] * 3, sizes=(12, 24))
    assert order == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("modes", MODES.values())
@pytest.mark.parametrize("n", [1, 2, 7])
def test_the_transforms_of_other_devices_agree_with_scipy(modes, n):
    u = torch.arange(3.0 * n, dtype=torch.float64).cos().view(n, 3)
    for inverse in (False, True):
        by_fft = modes.transform(u.clone().requires_grad_(), 0, inverse=inverse)
        assert_close(by_fft, modes.transform(u, 0, inverse=inverse))


def test_layers_conduct_in_series_exactly():
    grid = Grid(10, sides=(D, N))
    (x,) = grid.points
    u = solve_pde(None, 0, grid, diffusion=torch.where(x < 0.5, 1.0, 1e3), flux=2).x
    assert_close(u, 2 * (x.clamp(max=0.5) + (x - 0.5).relu() / 1e3))


@pytest.mark.parametrize(
    "terms",
    [
        {"diffusion": lambda x, y: 1 + 99 * x * y},
        {"diffusion": lambda x, y, u: 1 + x + u * u},
        {"convection": (20, lambda x, y: 10 * x)},
    ],
)
def test_evaluations_do_not_grow_with_the_grid(terms):
    coarse, fine = (solve_pde(cube, 30, Grid((n, n), sides=[D, N]), **terms) for n in (24, 96))
    assert fine.evals <= coarse.evals + 2 <= 35


def test_acceleration_saves_evaluations():
    grid, terms = Grid((16, 16)), {"convection": (7, 3)}
    fast, plain = (solve_pde(None, 1, grid, method=m, **terms).evals for m in ("auto", "plain"))
    assert 2 * fast < plain


@pytest.mark.parametrize(
    ("diffusion", "potential", "f"),
    [(lambda u: 1 + u * u, lambda u: u + u**3 / 3, 1e4), (lambda u: u.exp(), torch.expm1, 1e3)],
)
def test_steep_diffusion_follows_kirchhoffs_transform(diffusion, potential, f):
    grid = Grid(999)
    result = solve_pde(None, f, grid, diffusion=diffusion)
    assert potential(result.x[499]).item() == pytest.approx(f / 8, rel=0.01)
    assert result.evals < 15


def test_burgers_equation_has_its_shock():
    grid = Grid(400, bounds=(-1, 1))
    (x,) = grid.points

    def shock(x):
        return -torch.tanh(2.5 * x)

    u = solve_pde(None, 0, grid, diffusion=0.2, convection=lambda u: u, boundary=shock).x
    assert_close(u, shock(x), rtol=0, atol=1e-4)


def test_the_tolerance_bounds_the_error_at_a_high_contrast():
    def solve(tol):
        return solve_pde(
            None, 1, Grid((24, 24)), diffusion=lambda x, y: 1e-4 + 1.0 * (x + y > 0.4), rtol=tol
        ).x

    exact = solve(1e-11)
    assert (solve(1e-4) - exact).norm() <= 2e-4 * exact.norm()


@pytest.mark.parametrize(
    ("g", "f", "level"),
    [
        (cube, 1e6, 100),
        (cube, 1e-6, 0.01),
        (lambda u: 1e-6 * u, 1, 1e6),
        (lambda u: -3 * u, 6, -2),
        (lambda u: -u.exp(), -2, math.log(2)),
        (lambda u: (u - 5).relu(), 1, 6),
    ],
)
@pytest.mark.parametrize("sides", [N, P])
def test_the_reaction_fixes_the_level_where_no_side_does(g, f, level, sides):
    u = solve_pde(g, f, Grid((6, 5), sides=sides), max_evals=50).x
    assert_close(u, torch.full_like(u, level), rtol=1e-7, atol=0)


@pytest.mark.parametrize(("g", "f"), [(torch.tanh, 2), (torch.exp, -1), (lambda u: u * u, -1)])
@pytest.mark.parametrize("x0", [0, -1e30])
def test_a_source_that_the_reaction_cannot_absorb_fails(g, f, x0):
    with pytest.warns(tx.ConvergenceWarning, match="no solution"):
        assert not solve_pde(g, f, Grid(8, sides=N), x0=x0, max_evals=40).converged


@pytest.mark.parametrize(
    ("f", "options", "excess"),
    [
        (1, {}, "1 "),
        (1e-30, {}, "1e-30"),
        (0, {"flux": {"x+": 2}}, "2 "),
        (lambda x, y: torch.cos(math.pi * x) + 0.02, {}, "0.02 "),
        (1, {"flux": -0.2, "diffusion": lambda u: 1 + u * u}, "0.2 "),
        (lambda x, y: x - 0.5, {"convection": (3, 0)}, "-0.2"),
        (torch.tensor([0.0, 3])[:, None, None], {}, "3 "),
    ],
)
def test_an_incompatible_problem_is_refused(f, options, excess):
    with pytest.raises(ValueError, match=f"incompatible.*too large by {excess}"):
        solve_pde(None, f, Grid((32, 32), sides=N), **options)


def test_the_error_of_the_grid_is_not_taken_for_incompatibility():
    grid = Grid(200, sides=N)
    exact = torch.exp(-25 * grid.points[0])
    u = solve_pde(None, -625 * exact, grid, flux={"x-": 25}, x0=exact.mean()).x
    assert_close(u, exact, rtol=0, atol=0.005)


def test_a_batch_may_mix_free_and_fixed_levels():
    grid, rates = Grid(20, sides=N), torch.tensor([0.0, 1, 1e4])
    f = torch.cos(math.pi * grid.points[0])
    u = solve_pde(lambda u: rates[:, None] * u, f, grid, diffusion=[[1], [2], [3]], x0=7).x
    eigenvalue = (40 * math.sin(math.pi / 40)) ** 2
    expected = f / (torch.arange(1, 4) * eigenvalue + rates.double())[:, None]
    expected[0] += 7
    assert_close(u, expected, rtol=0, atol=1e-6)


def test_single_precision_on_a_fine_grid():
    terms = {"diffusion": lambda x, u: 1 + x + u * u, "convection": 3, "flux": 1}
    single, double = (
        solve_pde(cube, 5, Grid(3000, sides=(D, N), dtype=dtype), **terms).x
        for dtype in (torch.float32, torch.float64)
    )
    assert_close(single, double.float(), rtol=0, atol=5e-4)


@pytest.mark.parametrize("sides", [[(D, N), P], [N, P]])
def test_every_term_can_be_differentiated(sides):
    def solution(a, b, flux):
        terms = {"diffusion": lambda x, y, u: a + x * u * u, "convection": (b, 1), "flux": flux}
        return solve_pde(
            torch.sinh, lambda x, y: y, Grid((3, 2), sides=sides), tol=1e-13, **terms
        ).x

    inputs = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (2.0, 1.0, 0.0)]
    assert torch.autograd.gradcheck(solution, inputs, fast_mode=True)


def test_a_free_level_leaves_the_gradient_well_defined():
    grid = Grid(5, sides=N)

    def solution(a):
        return solve_pde(None, grid.points[0] - 0.5, grid, diffusion=a, tol=1e-13).x

    assert torch.autograd.gradcheck(solution, (1 + grid.points[0]).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    "diffusion",
    [lambda x, u: 1 + x * u, lambda u, x: 1 + x * u, lambda x, *, u, c=1: c + x * u],
)
def test_the_solution_goes_to_the_parameter_named_u(diffusion):
    grid = Grid(5)
    expected = solve_pde(None, 9, grid, diffusion=lambda *x, u: 1 + x[0] * u).x
    assert_close(solve_pde(None, 9, grid, diffusion=diffusion).x, expected)


SQUARE, CLOSED = Grid((4, 4)), Grid((4, 4), sides=N)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Grid(4, sides="robin"), "'neumann'"),
        (lambda: Grid(4, sides=(P, D)), "both sides"),
        (lambda: Grid((4, 4), sides=[N]), "each of the 2 axes"),
        (lambda: solve_pde(cube, 1, SQUARE, flux=1), "no neumann side"),
        (lambda: solve_pde(cube, 1, CLOSED, boundary=1), "no dirichlet side"),
        (lambda: solve_pde(cube, 1, SQUARE, boundary={"top": 1}), "'x-'"),
        (lambda: solve_pde(cube, 1, SQUARE, diffusion=0), "positive"),
        (lambda: solve_pde(cube, 1, SQUARE, diffusion=SQUARE.points[0] - 0.3), "positive"),
        (lambda: solve_pde(cube, 1, SQUARE, diffusion=lambda u: u), "give an x0"),
        (lambda: solve_pde(cube, 1, SQUARE, diffusion=lambda x, y, v: v), "named u"),
        (lambda: solve_pde(cube, 1, SQUARE, convection=1), "each of the 2 axes"),
        (lambda: solve_pde(cube, 1, CLOSED, iteration="sor"), "use 'picard'"),
        (lambda: solve_pde(cube, 1, SQUARE, tol=1e-3, rtol=1e-3), "only one"),
        (lambda: pde_map(cube, 1, CLOSED), "use solve_pde"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("scale", [1e-60, 1e60])
@pytest.mark.parametrize("sides", [D, [N, P]])
def test_a_large_grid_reaches_double_precision_in_any_units(scale, sides):
    grid = Grid((127, 80), sides=sides)
    x, h = grid.points[0], grid.spacing[0]
    wave = torch.cos(math.pi * x) if sides != D else torch.sin(math.pi * x)
    eigenvalue = (2 / h * math.sin(math.pi * h / 2)) ** 2
    data = {"boundary": lambda x, y: scale * torch.sin(math.pi * x)} if sides == D else {}
    u = solve_pde(lambda u: 3 * u, scale * (eigenvalue + 3) * wave, grid, tol=1e-13, **data).x
    assert_close(u / scale, wave, rtol=0, atol=1e-12)
