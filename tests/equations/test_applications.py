import re

import pytest
import torch

import tensorextrap as tx
from benchmarks.pde_ranks import launch
from tests.equations.programs import figures, run


def test_pde(tmp_path):
    rows = run("pde", tmp_path, "--size", 24)
    assert figures(rows, "31")[0] == pytest.approx(4 * figures(rows, "63")[0], rel=0.01)
    assert figures(rows, "63")[1] < 1e-10
    assert 20 * figures(rows, "jacobi", "auto")[0] < figures(rows, "jacobi", "plain")[0]
    assert figures(rows, "6.0")[0] == pytest.approx(0.797, abs=0.005)  # the published maximum
    assert [row[0] for row in rows if "not converged" in row] == ["6.82", "7.0"]


def test_heat_flow(tmp_path):
    rows = run("heat_flow", tmp_path, "--size", 80)
    assert figures(rows, "80")[0] <= figures(rows, "20")[0] + 2
    order, mean = map(float, re.findall(r"\d\.\d+", rows[5][0]))
    assert order == pytest.approx(2, abs=0.3)
    assert mean == pytest.approx(figures(rows, "80")[1], rel=1e-4)


def test_linear_systems(tmp_path):
    rows = run("linear_systems", tmp_path, "--size", 24)
    assert all(figures(rows, row[0])[2] < 1e-7 for row in rows[1:-2])
    assert 10 * figures(rows, "jacobi, auto")[0] < figures(rows, "jacobi, plain")[0]


def test_lyapunov(tmp_path):
    rows = run("lyapunov", tmp_path, "--size", 6, "--units", 16)
    found = [figures(rows, name) for name in ("plain", "scalars", "matrices", "tubes")]
    assert all(error < 1e-7 for _, error in found)
    plain, scalars, matrices, tubes = (evals for evals, _ in found)
    assert 10 * scalars < plain
    assert tubes < 0.7 * scalars
    assert matrices < 1.5 * scalars


def test_fredholm(tmp_path):
    rows = run("fredholm", tmp_path, "--size", 24)
    plain, fast = (figures(rows, "1.3", method) for method in ("plain", "auto"))
    assert fast[2] == pytest.approx(plain[2])
    assert 20 * fast[0] < plain[0]
    failures = [row[:2] for row in rows if "not converged" in row]
    assert failures == [["2", "plain"], ["20", "plain"]]


def test_ill_posed(tmp_path):
    rows = run("ill_posed", tmp_path, "--size", 24)
    for problem in ("matrix", "t-product"):
        rre, cut = (figures(rows, problem, f"{m}, automatic") for m in ("RRE-TSVD", "TSVD"))
        assert rre[1] < 0.6 < cut[1]  # truncation now and then blows up, and RRE never


def test_three_uneven_ranks_find_the_solution_of_one_process():
    grid = tx.equations.Grid((11, 11))
    exact = torch.sin(torch.pi * grid.points[0]) * torch.sin(torch.pi * grid.points[1])
    whole = tx.equations.solve_pde(lambda u: u**3, 2 * torch.pi**2 * exact + exact**3, grid).x
    ranks, evals, _, error, status = launch(3, 1, "--size", 11, "--tol", 1e-8)
    assert (ranks, status) == ("3", "converged")
    assert float(error) == pytest.approx((whole - exact).abs().max().item(), rel=1e-3)
    assert int(evals) < 100  # plain Jacobi takes over 500
