import io

import pytest
import torch
from torch.testing import assert_close

import tensorextrap as tx
from benchmarks import _sequences
from benchmarks.recycling import solve_all
from tests.equations.programs import figures, run
from tests.problems import contraction, randn

A = contraction(30, 0.98)


def solve(seed, space, method="auto", matrix=A, **options):
    b = randn(30, seed=seed)
    solution = tx.fixed_point(lambda x: matrix @ x + b, 0 * b, method, recycle=space, **options)
    assert_close(solution.x, torch.linalg.solve(torch.eye(30) - matrix, b))
    return solution


@pytest.mark.parametrize("build", [_sequences.layer_in_training, _sequences.bratu_continuation])
def test_like_problems_take_a_third_of_the_evaluations(build):
    assert 3 * sum(solve_all(build, True)) <= sum(solve_all(build, False))


@pytest.mark.parametrize("build", _sequences.UNRELATED)
def test_unlike_problems_cost_little_more(build):
    pairs = zip(solve_all(build, True), solve_all(build, False), strict=True)
    assert all(recycled <= 1.2 * alone for recycled, alone in pairs)


@pytest.mark.parametrize("method", ["auto", tx.Anderson(60), tx.Anderson(60, damping=0.5)], ids=str)
@pytest.mark.parametrize("matrix", [A, -20 * A], ids=["contracting", "diverging"])
def test_a_known_operator_is_solved_at_once(method, matrix, kernels):
    space = tx.Subspace()
    first, *_, last = (solve(seed, space, method, matrix) for seed in range(4))
    assert last.evals < first.evals / 3


def test_roots_recycle_too():
    space = tx.Subspace()
    first, *_, last = (
        tx.root(lambda x, k=k: 1e9 * (x - A @ x - randn(30, seed=k)), randn(30), recycle=space)
        for k in range(4)
    )
    assert last.evals < first.evals / 3


def test_samples_keep_their_own_columns(kernels):
    matrices, space = torch.stack([A, A / 50, -3 * A]), tx.Subspace()

    def counts(seed, space):
        b = randn(3, 30, 1, seed=seed)
        solution = tx.fixed_point(
            lambda x: matrices @ x + b, 0 * b, batch_dims=1, recycle=space, history=True
        )
        assert_close(solution.x, torch.linalg.solve(torch.eye(30) - matrices, b))
        return (solution.history > 1.001 * solution.residual).sum(0)

    *_, last = (counts(seed, space) for seed in range(8))
    assert (last <= counts(7, None) * torch.tensor([1 / 3, 1.2, 1 / 3])).all()


def test_a_damping_does_not_lead_the_next_solve_to_a_repelling_point():
    space, x0 = tx.Subspace(), torch.full((30,), 0.01, dtype=torch.float64)
    solve(0, space, matrix=-20 * A)
    assert tx.fixed_point(lambda x: (2 * x).tanh(), x0, recycle=space).x.min() > 0.9


def test_an_accelerator_keeps_the_space_when_it_is_reset():
    accelerator, counts = tx.Accelerator(recycle=tx.Subspace()), []
    for seed in range(4):
        b = randn(30, seed=seed)
        x, count = 0 * b, 0
        while (A @ x + b - x).norm() > 1e-8:
            x, count = accelerator.step(x, A @ x + b), count + 1
        counts.append(count)
        accelerator.reset()
    assert counts[-1] < counts[0] / 3


def test_it_resumes_exactly_from_a_checkpoint():
    space, loaded, file = tx.Subspace(), tx.Subspace(), io.BytesIO()
    solve(0, space)
    torch.save(space.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert torch.equal(solve(1, space).x, solve(1, loaded).x)
    with pytest.raises(ValueError, match="format 2"):
        loaded.load_state_dict(space.state_dict() | {"format": 2})


def test_memory_is_bounded_and_a_solved_start_forgets_nothing():
    space = tx.Subspace()
    for seed in range(3):
        x = solve(seed, space, tx.Anderson(6)).x
    held = space.state_dict()["pairs"]["columns"]
    assert 0 < held.shape[2] <= 6
    assert tx.fixed_point(lambda _: x, x, tx.Anderson(6), recycle=space).evals == 1
    assert torch.equal(space.state_dict()["pairs"]["columns"], held)


@pytest.mark.parametrize(
    ("x0", "word"),
    [
        (torch.zeros(31).double(), "shape"),
        (torch.zeros(30), "dtype"),
        (torch.zeros(30, device="meta").double(), "device"),
    ],
)
def test_another_kind_of_state_is_refused_before_any_call(x0, word):
    space = tx.Subspace()
    solve(0, space)
    with pytest.raises(ValueError, match=f"state of {word}"):
        tx.fixed_point(pytest.fail, x0, recycle=space)
    space.reset()
    assert tx.fixed_point(torch.cos, torch.zeros(2), recycle=space).converged


def test_misuse_is_named():
    with pytest.raises(TypeError, match="Subspace"):
        solve(0, True)
    with pytest.raises(ValueError, match="Auto or Anderson"):
        solve(0, tx.Subspace(), "rre")


def test_the_reaction_diffusion_program(tmp_path):
    rows = run("reaction_diffusion", tmp_path, "--size", 48, "--steps", 40)
    assert figures(rows, "recycled")[0] < 0.8 * figures(rows, "fresh")[0]
    assert figures(rows, "largest difference")[0] < 1e-5
