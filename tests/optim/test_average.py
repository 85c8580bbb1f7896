import io
import math

import pytest
import torch
from torch import nn
from torch.optim import SGD, swa_utils

from tensorextrap.optim import ExtrapolatedAverage


def trained(lr, steps=200):
    """A noisy regression: the model, both kinds of average, and the excess over the least loss."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(500, 10, generator=generator)
    y = x.sum(1, keepdim=True) + torch.randn(500, 1, generator=generator)
    least = (x @ torch.linalg.lstsq(x, y).solution - y).square().mean()
    model = nn.Linear(10, 1, bias=False)
    nn.init.zeros_(model.weight)
    optimizer, average = SGD(model.parameters(), lr), ExtrapolatedAverage(model)
    ema = swa_utils.AveragedModel(model, multi_avg_fn=swa_utils.get_ema_multi_avg_fn(0.9))
    for rows in torch.randint(500, (steps, 16), generator=generator):
        optimizer.zero_grad()
        (model(x[rows]) - y[rows]).square().mean().backward()
        optimizer.step()
        average.update()
        ema.update_parameters(model)
    return model, average, ema, lambda model: (model(x) - y).square().mean() - least


@pytest.mark.parametrize(("lr", "share"), [(0.002, 0.2), (0.1, 1.0)])
def test_it_beats_the_last_weights_and_a_moving_average(lr, share):
    model, average, ema, excess = trained(lr)
    before = model.weight.clone()
    assert excess(average.extrapolate(excess)) < share * min(excess(model), excess(ema))
    assert torch.equal(model.weight, before)


@pytest.mark.parametrize("elsewhere", [1.0, math.nan])
@pytest.mark.parametrize("steps", [0, 1, 20])
def test_the_present_weights_win_when_nothing_is_better(steps, elsewhere):
    model, average, *_ = trained(0.01, steps)
    best = average.extrapolate(lambda m: 0 if torch.equal(m.weight, model.weight) else elsewhere)
    assert best is not model
    assert torch.equal(best.weight, model.weight)


def test_the_search_leaves_statistics_modes_and_frozen_weights_alone():
    model = nn.Sequential(nn.Linear(2, 2).requires_grad_(False), nn.BatchNorm1d(2))
    average = ExtrapolatedAverage(model)
    for step in range(5):
        nn.init.constant_(model[1].bias, step)
        average.update()
    best = average.extrapolate(lambda m: -m(torch.ones(3, 2)).sum())
    assert (model.training, best.training) == (True, False)
    assert best[1].num_batches_tracked == model[1].num_batches_tracked == 0
    assert torch.equal(best[0].weight, model[0].weight)
    assert best[1].bias.min() > 4


def test_an_average_of_half_precision_weights_keeps_moving():
    model = nn.Linear(1, 1, dtype=torch.bfloat16)
    average = ExtrapolatedAverage(model)
    for step in range(200):
        nn.init.constant_(model.bias, 1 + (step >= 100) / 128)
        average.update()
    assert average.state_dict()["older"]["bias"].item() == pytest.approx(1 + 0.94 / 128, abs=1e-4)


def test_a_checkpoint_resumes_exactly_and_only_into_its_model():
    model, first, _, excess = trained(0.01, 20)
    torch.save(first.state_dict(), file := io.BytesIO())
    second = ExtrapolatedAverage(model)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for average in (first, second):
        average.update()
    assert torch.equal(first.extrapolate(excess).weight, second.extrapolate(excess).weight)
    with pytest.raises(ValueError, match="no parameter 'weight' of shape"):
        ExtrapolatedAverage(nn.Linear(3, 1)).load_state_dict(first.state_dict())
    with pytest.raises(ValueError, match="version 2"):
        second.load_state_dict({"version": 2})
    with pytest.raises(TypeError, match="Module"):
        ExtrapolatedAverage(model.parameters())
