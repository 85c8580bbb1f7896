"""A type checker sees that a result is of the kind that was given."""

import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
from typing import assert_type

import numpy as np
import torch
from torch import Tensor

import tensorextrap as tx

t, a = torch.zeros(3), np.zeros(3)
solution = tx.fixed_point(torch.cos, t)
assert_type(solution.x, Tensor)
assert_type(tx.root(lambda x: x - 1, t).x, Tensor)
assert_type(tx.fixed_point(lambda x: x / 2, 1.0).x, float)
assert_type(tx.fixed_point(lambda x: x, {"u": t}).x, dict[str, Tensor])
assert_type(tx.Accelerator().step(t, t), Tensor)
assert_type(tx.extrapolate(t).value, Tensor)
assert_type(tx.extrapolate([t, t, t]).error, Tensor)
assert_type(tx.extrapolate([1.0, 1.5, 1.75]).value, float)
assert_type(tx.operators.affine(torch.eye(3), t)(t), Tensor)
assert_type(tx.equations.solve_linear(torch.eye(3), t).residual, Tensor)
assert_type(tx.equations.solve_linear(np.eye(3), a).x, np.ndarray)
assert_type(tx.imaging.complete(t, t > 0).x, Tensor)
assert_type(tx.imaging.restore(a).x, np.ndarray)
assert_type(tx.lowrank.complete(t).x, Tensor)
assert_type(tx.graphs.pagerank(t).x, Tensor)
"""


@pytest.mark.slow
def test_results_have_the_types_of_their_inputs():
    pytest.importorskip("mypy")
    command = [sys.executable, "-m", "mypy", "-c", PROGRAM, "--config-file", ""]
    options = ["--ignore-missing-imports", "--follow-imports", "silent"]
    run = subprocess.run(command + options, cwd=Path(__file__).parents[1], capture_output=True)
    assert run.returncode == 0, run.stdout.decode() + run.stderr.decode()
