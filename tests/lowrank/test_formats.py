"""The algebra of each format, against dense tensors and dense least squares."""

import math

import pytest
import torch

from tensorextrap.lowrank._entries import Entries
from tensorextrap.lowrank._models import CP, MODELS
from tensorextrap.lowrank._sweeps import CoordinateSweep, FilledSweep, MaskedSweep

pytestmark = [
    pytest.mark.parametrize("name", MODELS),
    pytest.mark.parametrize("shape", [(6, 5), (5, 4, 6), (4, 3, 1, 5)], ids=str),
    pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str),
]


def draw(name, shape, dtype, seed=0):
    generator, model = (
        torch.Generator().manual_seed(seed),
        MODELS[name](shape, not dtype.is_complex),
    )
    terms = [torch.randn(size, 2, generator=generator, dtype=dtype) for size in shape]
    dense = sum(math.prod(torch.meshgrid(*(t[:, r] for t in terms), indexing="ij")) for r in (0, 1))
    return model, model.from_terms(terms), dense


def test_operations_keep_the_tensor(name, shape, dtype):
    model, first, a = draw(name, shape, dtype)
    _, second, b = draw(name, shape, dtype, seed=1)
    total = model.add(first, second)
    for blocks in (total, model.balance(total), model.truncate(total, model.limits(), 1e-9)[0]):
        assert torch.allclose(model.expand(blocks), a + b)
    everywhere = torch.ones(shape).nonzero().T
    assert torch.allclose(model.predict(total, everywhere), (a + b).flatten())
    assert model.penalty(model.balance(total)) <= model.penalty(total)


def test_every_sweep_descends_and_the_exact_ones_agree(name, shape, dtype):
    model, start, _ = draw(name, shape, dtype)
    data = draw(name, shape, dtype, seed=1)[2]
    mask = torch.rand(shape, generator=torch.Generator().manual_seed(0)) < 0.6
    entries, ridge, results = Entries.where(mask, data), 0.1, {}
    for kind in (CoordinateSweep, MaskedSweep, FilledSweep):
        sweep, blocks, objectives = kind(model, entries), start, []
        if sweep.cost(model.ranks(start)) == math.inf:
            continue
        for _ in range(3):
            misfit = sweep.misfit(blocks)
            expected = (model.expand(blocks) - data)[mask].abs().square().sum()
            assert misfit == pytest.approx(float(expected))
            objectives.append(misfit + ridge * model.penalty(blocks))
            blocks = sweep(blocks, ridge)
        assert objectives[0] > objectives[1] > objectives[2]
        results[kind] = blocks
    if isinstance(model, CP):
        assert all(map(torch.allclose, results[CoordinateSweep], results[MaskedSweep]))
    if model.has_design:  # the block that was updated last is a minimum
        blocks = [block.requires_grad_() for block in results[CoordinateSweep]]
        misfit = (model.expand(blocks) - data)[mask].abs().square().sum()
        (misfit + ridge * blocks[-1].abs().square().sum()).backward()
        assert blocks[-1].grad.abs().max() < 1e-9
