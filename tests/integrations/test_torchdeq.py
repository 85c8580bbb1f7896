import pytest
import torch
import torchdeq

import tensorextrap as tx

RATES = torch.linspace(0.1, 0.98, 12, dtype=torch.float64)


def make(**options):
    name = tx.integrations.register_torchdeq()
    settings = {"f_solver": name, "b_solver": name, "f_tol": 1e-9, "b_tol": 1e-9, "ift": True}
    return torchdeq.get_deq(**settings | options)


@pytest.fixture
def b(device):
    return torch.arange(1.0, 37, device=device).double().view(3, 12).requires_grad_()


@pytest.mark.parametrize("core", ["sliced", "indexing"])
@pytest.mark.parametrize("mode", ["abs", "rel"])
@pytest.mark.parametrize("hook", [False, True])
def test_both_passes_reach_what_plain_iteration_cannot(core, mode, hook, b):
    deq = make(core=core, f_stop_mode=mode, b_stop_mode=mode, hook_ift=hook)
    rates, backward = RATES.to(b.device), []
    (z,), info = deq(lambda z: rates * z + b, torch.zeros_like(b), backward_writer=backward.append)
    z.sum().backward()
    torch.testing.assert_close(z, b / (1 - rates))
    torch.testing.assert_close(b.grad, 1 / (1 - rates).expand_as(b))
    for statistics in (info, *backward):
        assert statistics[f"{mode}_lowest"].max() <= 1e-9
        assert statistics["nstep"].shape == (3,)
        assert statistics["nstep"].max() < 40  # plain iteration takes a thousand


@pytest.mark.parametrize("core", ["sliced", "indexing"])
@pytest.mark.parametrize(
    "options",
    [
        {"f_max_iter": 0},
        {"f_max_iter": 1},
        {"f_max_iter": 6, "indexing": [3, 6]},
        {"f_max_iter": 6, "n_states": 3},
        {"f_max_iter": 40, "f_tol": 1e-2, "f_stop_mode": "rel"},
    ],
    ids=str,
)
@pytest.mark.parametrize("training", [False, True])
def test_plain_steps_give_what_the_plain_solver_of_torchdeq_does(core, options, training, b):
    def run(solver):
        deq = torchdeq.get_deq(core=core, f_solver=solver, **options).train(training)
        states, info = deq(lambda z: z.sin() / 2 + b / 9, torch.zeros_like(b))
        return states, dict(info)

    ours = run(tx.integrations.register_torchdeq("ours_plain", "plain"))
    torch.testing.assert_close(ours, run("fixed_point_iter"), check_dtype=False)


@pytest.mark.parametrize("size", [1e-12, 1e-7, 1.0])
def test_a_small_gradient_is_right_at_the_default_tolerances(size, b):
    name, rates = tx.integrations.register_torchdeq(), RATES.to(b.device)
    deq = torchdeq.get_deq(f_solver=name, b_solver=name, ift=True)
    (z,), _ = deq(lambda z: rates * z + b, torch.zeros_like(b))
    (size * z.sum()).backward()
    torch.testing.assert_close(b.grad / size, 1 / (1 - rates).expand_as(b), rtol=5e-3, atol=0)


def test_a_cell_that_mixes_samples_has_statistics_for_each(b):
    name = tx.integrations.register_torchdeq("ours_coupled", batch_dims=0)
    deq = torchdeq.get_deq(f_solver=name, f_tol=1e-9).eval()
    (z,), info = deq(lambda z: 0.9 * z.roll(1, 0) + b, torch.zeros_like(b))
    torch.testing.assert_close(z, 0.9 * z.roll(1, 0) + b)
    assert info["abs_trace"].shape == (3, 41)
    assert info["nstep"].max() < 10


def test_intermediate_states_of_a_tuple(b):
    deq = make(core="indexing", indexing=[2, 30], f_max_iter=60)
    states, _ = deq(lambda x, y: (y / 2 + b, x.tanh()), (torch.zeros_like(b), torch.zeros_like(b)))
    residuals = [(y / 2 + b - x).norm() + (x.tanh() - y).norm() for x, y in states]
    assert len(residuals) == 3
    assert residuals[0] > 1e-4 > 1e-8 > residuals[2]
