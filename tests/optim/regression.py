"""The problem that the optimizer's tests share."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.optim import SGD

from tensorextrap.optim import Extrapolated


class Regression:
    """Logistic regression on badly scaled features."""

    def __init__(self, make, wrap=Extrapolated, device="cpu", dtype=torch.float32):
        generator = torch.Generator().manual_seed(0)
        features = torch.randn(200, 10, generator=generator)
        labels = features.sum(1, keepdim=True) + 2 * torch.randn(200, 1, generator=generator) > 0
        self.x = (features * torch.logspace(0, -1.3, 10)).to(device, dtype)
        self.y = labels.to(device, dtype)
        self.weight = nn.Parameter(self.x.new_zeros(10, 1))
        self.bias = nn.Parameter(self.x.new_zeros(1))
        self.optimizer = make([{"params": [self.weight]}, {"params": [self.bias]}])
        self.optimizer = wrap(self.optimizer) if wrap else self.optimizer
        self.calls = 0

    def loss(self, rows=slice(None)):
        logits = self.x[rows] @ self.weight + self.bias
        return nn.functional.binary_cross_entropy_with_logits(logits, self.y[rows])

    def closure(self, rows=slice(None)):
        self.calls += 1
        self.optimizer.zero_grad()
        loss = self.loss(rows)
        loss.backward()
        return loss

    def train(self, steps, with_closure=True):
        for _ in range(steps):
            if with_closure:
                self.optimizer.step(self.closure)
            else:
                self.closure()
                self.optimizer.step()
        return self.loss().item()


class Custom(SGD):
    """Nothing can be assumed of a subclass, so its step counts as a general map."""


descent, momentum = partial(SGD, lr=1.0), partial(SGD, lr=0.05, momentum=0.9)
both_ways = pytest.mark.parametrize("with_closure", [True, False])
