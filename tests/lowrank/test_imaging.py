"""The default of `tx.imaging.complete` finds the low-rank models when they score best."""

import numpy as np

import tensorextrap as tx
from benchmarks._tensors import error, exact, sample


def test_a_tensor_whose_neighbours_say_nothing():
    truth, observed = exact("cp", (24, 24, 24), 3, 0)[0], sample((24, 24, 24), 2000, 0)
    result = tx.imaging.complete(truth * observed, observed)
    assert result.model == "cp"
    assert error(result.x, truth, observed) < 1e-9


def test_a_picture_of_low_rank_whose_neighbours_say_a_lot():
    walks = np.random.default_rng(0).normal(size=(2, 48, 2)).cumsum(1)
    truth, observed = walks[0] @ walks[1].T, sample((48, 48), 1100, 0)
    assert error(tx.imaging.complete(truth * observed, observed).x, truth, observed) < 1e-9
