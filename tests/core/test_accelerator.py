import copy
import io
import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import tensorextrap as tx
from tensorextrap._kernels import fused
from tests.problems import NAMES, Recorded, affine, randn


def run(accelerator, f, x, steps):
    for _ in range(steps):
        x = accelerator.step(x, f(x))
    return x


def slow_map():
    g, x0, _ = affine((2, 12, 2), radius=0.99)
    return lambda x: g(x) - 0.01 * x.sin(), x0


@pytest.mark.parametrize("method", NAMES)
def test_it_takes_the_steps_of_fixed_point(method, device):
    g, x0, _ = affine((12, 2), radius=0.99, device=device)
    f = Recorded(g)
    tx.fixed_point(f, x0, method, rtol=0, max_evals=14, check_every=None)
    assert torch.equal(run(tx.Accelerator(method), g, x0, 13), f.copies[-1])


@pytest.mark.parametrize("method", NAMES)
def test_it_resumes_exactly_from_a_checkpoint(method):
    f, x0 = slow_map()
    first, second, file = tx.Accelerator(method, 1), tx.Accelerator(method, 1), io.BytesIO()
    x = run(first, f, x0, 8)
    checkpoint, twin = first.state_dict(), copy.deepcopy(first)
    expected = run(first, f, x, 15)
    torch.save(checkpoint, file)
    file.seek(0)
    second.load_state_dict(torch.load(file))
    second.load_state_dict(second.state_dict())
    assert torch.equal(run(second, f, x, 15), expected)
    assert torch.equal(run(twin, f, x, 15), expected)


def test_a_checkpoint_moves_between_kernels(monkeypatch):
    f, x0 = slow_map()
    first, second = tx.Accelerator("anderson", 1), tx.Accelerator("anderson", 1)
    x = run(first, f, x0, 8)
    second.load_state_dict(first.state_dict())
    expected = run(first, f, x, 5)
    monkeypatch.setattr(fused, "_library", None)
    assert_close(run(second, f, x, 5), expected)


def test_it_resumes_after_the_process_is_killed(tmp_path):
    program = f"""
import os, signal, torch, tensorextrap as tx
x, accelerator = torch.linspace(0, 3, 50).double(), tx.Accelerator()
for step in range(12):
    if step == 7:
        torch.save((x, accelerator.state_dict()), {str(tmp_path / "checkpoint.pt")!r})
    x = accelerator.step(x, x.roll(1).cos())
os.kill(os.getpid(), signal.SIGKILL)
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == -9

    def f(x):
        return x.roll(1).cos()

    (x, checkpoint), accelerator = torch.load(tmp_path / "checkpoint.pt"), tx.Accelerator()
    accelerator.load_state_dict(checkpoint)
    expected = run(tx.Accelerator(), f, torch.linspace(0, 3, 50).double(), 20)
    assert torch.equal(run(accelerator, f, x, 13), expected)


@pytest.mark.parametrize("method", ["auto", tx.Anderson(2), tx.RRE(2)], ids=str)
def test_checkpoints_of_format_1_still_load(method):
    stored = json.loads(Path(__file__).with_name("checkpoints_format_1.json").read_text())
    case = stored["auto" if method == "auto" else type(method).__name__.lower()]
    state, accelerator = case["state"], tx.Accelerator(method)
    for name, value in state["history"].items():
        if isinstance(value, list):
            shaped = value if value != [[]] else torch.empty(1, 0, 0).numpy()  # JSON loses this
            state["history"][name] = torch.tensor(shaped, dtype=torch.float64)
    accelerator.load_state_dict(state)
    x = run(accelerator, lambda x: x.roll(1).cos(), torch.tensor(case["x"], dtype=torch.float64), 2)
    assert x.tolist() == pytest.approx(case["two steps later"], rel=1e-9)


def test_a_checkpoint_that_does_not_fit_is_named():
    accelerator = tx.Accelerator("anderson")
    run(accelerator, torch.cos, randn(9), 3)
    checkpoint = accelerator.state_dict()
    with pytest.raises(ValueError, match="saved with"):
        tx.Accelerator("rre").load_state_dict(checkpoint)
    with pytest.raises(ValueError, match="format 3"):
        accelerator.load_state_dict(checkpoint | {"format": 3})
    with pytest.raises(ValueError, match="state_dict"):
        accelerator.load_state_dict({})
    accelerator.load_state_dict(checkpoint)
    with pytest.raises(ValueError, match="does not fit this x"):
        accelerator.step(randn(8), randn(8))


def test_reset_allows_another_shape():
    accelerator = tx.Accelerator()
    run(accelerator, torch.cos, randn(3), 4)
    with pytest.raises(ValueError, match=r"shape \(4,\), expected \(3,\)"):
        run(accelerator, torch.cos, randn(4), 1)
    accelerator.reset()
    assert torch.equal(*(run(a, torch.cos, randn(4), 5) for a in (accelerator, tx.Accelerator())))


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e6])
def test_a_bad_jump_is_undone(bad, kernels):
    f, x0, _ = affine()
    accelerator = tx.Accelerator("anderson")
    x = run(accelerator, f, x0, 3)
    jump = accelerator.step(x, f(x))
    assert torch.equal(accelerator.step(jump, f(jump) + bad), f(x))


@pytest.mark.parametrize("method", ["auto", "anderson", "rre"])
def test_it_stays_at_the_solution(method):
    f, x0, exact = affine(dtype=torch.float32)
    accelerator = tx.Accelerator(method)
    x = run(accelerator, f, x0, 80)
    for _ in range(300):
        x = accelerator.step(x, f(x))
        assert (x - exact).norm() < 1e-4 * exact.norm()


def test_maps_in_place_and_numpy():
    rates = np.linspace(0.5, 0.99, 4)

    def f(x):
        x *= rates
        x += 1
        return x

    np.testing.assert_allclose(run(tx.Accelerator(), f, np.zeros(4), 12), 1 / (1 - rates))


def test_it_crosses_the_edge_of_inference_mode(kernels):
    f, x0, exact = affine()
    accelerator = tx.Accelerator("rre")
    with torch.inference_mode():
        x = run(accelerator, f, x0, 3)
    assert_close(run(accelerator, f, x, 80), exact)
