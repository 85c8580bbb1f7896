"""A formula gives the same numbers whether it runs on tensors or is recorded and batched."""

import math
import random

import pytest
import torch

from tensorextrap._kernels.batched import Batched

ARITHMETIC = [
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    lambda a, b: a * b,
    lambda a, b: a / b,
    lambda a, b: a.maximum(b),
    lambda a, b: (-a).clamp(-1, 2),
    lambda a, b: a.abs().copysign(b.where(b == b, 1)),
]
COMPARISONS = [lambda a, b: a < b, lambda a, b: a >= b, lambda a, b: a != 1, lambda a, b: a == b]
LOGIC = [lambda p, q: p & q, lambda p, q: p | ~q, lambda p, q: p.where(q, ~p)]


@pytest.mark.parametrize("seed", range(8))
def test_random_formulas(seed):
    def formula(*inputs):
        pick, numbers, truths = random.Random(seed).choice, list(inputs), []
        for _ in range(25):
            numbers.append(pick(ARITHMETIC)(pick(numbers), pick(numbers)))
            truths.append(pick(COMPARISONS)(pick(numbers), pick(numbers)))
            truths.append(pick(LOGIC)(pick(truths), pick(truths)))
            numbers.append(pick(numbers).where(pick(truths), pick(numbers)))
        return numbers + truths

    values = torch.tensor([0, 1, -1, 2, 0.5, math.inf, math.nan], dtype=torch.float64)
    inputs = values[torch.randint(7, (5, 500), generator=torch.Generator().manual_seed(seed))]
    expected = torch.stack([value.double() for value in formula(*inputs)])
    program = Batched(formula, 5).bind(inputs[0])
    program.inputs.copy_(inputs)
    program.run()
    torch.testing.assert_close(program.outputs, expected, equal_nan=True)


def test_a_formula_cannot_branch():
    with pytest.raises(TypeError, match="cannot branch"):
        Batched(lambda a: [a if a > 0 else -a], 1)
