import math

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator, spilu, spsolve

import tensorextrap as tx
from tensorextrap.equations import solve_linear

N = 40
LINE = scipy.sparse.diags_array([-1.1, 2.05, -0.9], offsets=[-1, 0, 1], shape=(N, N)).tocsr()
X = np.random.default_rng(0).standard_normal((N, 4))
B = LINE @ X


def relative_error(x, exact):
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("splitting", ["richardson", "jacobi", "gauss-seidel", "ssor"])
def test_acceleration_saves_evaluations_on_each_splitting(splitting, device):
    b = torch.tensor(B[:, 0], device=device)
    fast = solve_linear(LINE, b, splitting=splitting)
    plain = solve_linear(LINE, b, splitting=splitting, method="plain")
    for result in (fast, plain):
        assert result.x.device == b.device
        assert_allclose(result.x.cpu(), X[:, 0], atol=1e-6)
    assert 3 * fast.evals < plain.evals


@pytest.mark.parametrize("method", ["auto", "rre", "mpe", "bl-rre", "bl-mpe", tx.Anderson(8)])
@pytest.mark.parametrize("many", [False, True])
def test_each_column_meets_the_tolerance_in_its_own_units(method, many):
    exact = X * [1e-20, 1, 1e20, 0] if many else X[:, 0]
    b = LINE @ exact
    result = solve_linear(LINE, b, method=method, splitting="ssor", history=True)
    assert isinstance(result.x, np.ndarray)
    assert result.converged.all()
    residual = np.linalg.norm(b - LINE @ result.x, axis=0)
    assert (residual <= 1e-8 * np.linalg.norm(b, axis=0)).all()
    assert_allclose(result.x, exact, rtol=1e-5)
    assert result.history.shape == (result.evals, *b.shape[1:])
    assert result.history[0].max() == 1
    assert result.history[-1].max() < 1e-8


def test_a_block_shares_its_search_space():
    block = solve_linear(LINE, B, method=tx.RRE(order=10, algebra=tx.Block()))
    apart = solve_linear(LINE, B, method=tx.RRE(order=10))
    assert 2 * block.evals < apart.evals


@pytest.mark.parametrize(
    "method", [tx.Auto(algebra=tx.Block()), tx.Anderson(30, algebra=tx.Block())]
)
def test_a_block_window_saves_evaluations(method):
    block = solve_linear(LINE, B, method=method)
    assert relative_error(block.x, X) < 1e-6
    assert block.evals < 0.7 * solve_linear(LINE, B).evals


@pytest.mark.parametrize("shape", [(N,), (N, 2)])
def test_a_recycled_space_speeds_up_later_solves(shape):
    space, evals = tx.Subspace(), []
    for exact in np.random.default_rng(1).standard_normal((3, *shape)):
        result = solve_linear(LINE, LINE @ exact, recycle=space)
        assert relative_error(result.x, exact) < 1e-6
        evals.append(result.evals)
    assert 2 * evals[-1] < evals[0]
    assert relative_error(solve_linear(LINE.T, LINE.T @ exact, recycle=space).x, exact) < 1e-6
    with pytest.raises(ValueError, match="new Subspace"):
        solve_linear(LINE, B, recycle=space)


@pytest.mark.parametrize("form", [aslinearoperator, lambda a: lambda x: a @ x])
def test_a_preconditioner_speeds_up_a_matrix_free_system(form):
    factors = spilu((LINE + 0.01 * scipy.sparse.eye_array(N)).tocsc())
    helped = solve_linear(form(LINE), B, preconditioner=factors.solve)
    alone = solve_linear(form(LINE), B)
    assert_allclose([helped.x, alone.x], [X, X], atol=1e-6)
    assert 3 * helped.evals < alone.evals


@pytest.mark.parametrize("seed", range(8))
def test_random_systems_agree_with_a_direct_solve(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 30)
    A = rng.standard_normal((n, n)) + (1j * rng.standard_normal((n, n)) if seed % 2 else 0)
    A *= 10.0 ** rng.integers(-6, 6, (n, 1))
    exact = rng.standard_normal(n)
    assert relative_error(solve_linear(A, A @ exact).x, exact) < 1e-6


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_single_precision_in_any_units(scale):
    result = solve_linear((scale * LINE).astype("f4"), (scale * B).astype("f4"))
    assert result.x.dtype == np.float32
    assert relative_error(result.x, X) < 1e-4


def test_a_penalty_row_does_not_hide_the_others():
    A = LINE.tolil()
    A[0, 0] = 1e30
    result = solve_linear(A, A @ X[:, 0], max_error=math.inf)
    assert relative_error(result.x, X[:, 0]) < 1e-6


def test_a_small_residual_is_not_taken_for_a_small_error():
    Q = np.linalg.qr(np.random.default_rng(1).standard_normal((N, N)))[0]
    A = Q * np.r_[1e-9, np.linspace(1, 2, N - 1)] @ Q.T
    exact = Q.sum(1)
    assert relative_error(solve_linear(A, A @ exact, max_error=math.inf).x, exact) > 0.1
    assert relative_error(solve_linear(A, A @ exact).x, exact) < 1e-4


def test_a_zero_diagonal_is_left_to_ilu():
    result = solve_linear([[0, 2], [4, 0]], [2, 8])
    assert (result.x.tolist(), result.splitting) == (pytest.approx([2, 1]), "ilu")


def test_a_good_start_saves_work_and_is_left_alone():
    start = X + 1e-9
    assert solve_linear(LINE, B, x0=start).evals < solve_linear(LINE, B).evals
    assert (start == X + 1e-9).all()
    assert solve_linear(LINE, 0 * B, x0=start, history=True).x.any() == np.False_


def test_a_column_with_no_solution_fails_alone():
    A, b = np.array([[1.0, 1], [1, 1]]), np.array([[1.0, 2], [0, 2]])
    with pytest.warns(
        tx.ConvergenceWarning, match="1 of 2 samples not converged.*no solution"
    ) as caught:
        result = solve_linear(A, b, max_evals=60)
    assert caught[0].filename == __file__
    assert result.converged.tolist() == [False, True]
    assert np.isfinite(result.x).all()
    assert result.evals <= 60


def test_failure_can_raise_and_keeps_the_best_point():
    with pytest.raises(tx.ConvergenceError, match="raise max_evals") as failure:
        solve_linear(LINE, B[:, 0], max_evals=5, on_failure="raise")
    best = failure.value.solution
    assert best.residual == pytest.approx(relative_error(LINE @ best.x, B[:, 0]))
    assert best.residual < 0.5


def test_a_tolerance_below_rounding_fails_early():
    with pytest.warns(tx.ConvergenceWarning, match="loosen tol"):
        assert solve_linear(LINE, np.cos(np.arange(N)), tol=1e-19).evals < 1000


@pytest.mark.parametrize(
    "name", ["bcsstk03", "gr_30_30", "jpwh_991_banner", "nos7_banner", "orsirr_1", "sherman5"]
)
def test_published_matrices_are_solved_by_default(name, data):
    A = scipy.sparse.csr_array(scipy.io.mmread(data / "matrices" / f"{name}.mtx"), dtype=float)
    b = A @ np.random.default_rng(0).random(A.shape[0])
    assert relative_error(solve_linear(A, b).x, spsolve(A, b)) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "tol must be"),
        ({"rtol": -1}, "tol must be"),
        ({"max_error": math.nan}, "max_error must be"),
        ({"max_evals": 0}, "max_evals must be"),
        ({"on_failure": "shout"}, "on_failure must be"),
        ({"method": "newton"}, "unknown method"),
        ({"x0": X[:5]}, "x0 must have"),
        ({"x0": X * np.nan}, "x0 holds NaN"),
        ({"splitting": "sor", "preconditioner": LINE}, "give only one"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        solve_linear(LINE, B, **options)
