"""Methods written by a user, on the public base."""

import math
from dataclasses import dataclass

import pytest
import torch

import tensorextrap as tx


class Secant(tx.Transformation):
    default_order = 1

    def terms_needed(self, order):
        return 2 * order + 1

    def transform(self, terms, order):
        for _ in range(order):
            terms = terms[2:] - terms.diff(dim=0)[1:] ** 2 / terms.diff(n=2, dim=0)
        return terms[0]


@dataclass(frozen=True)
class WrittenForTheFirstRelease(tx.Transformation):
    _default_order = 1

    def _terms_needed(self, order, layout):
        return 2 * order + 1

    def _transform(self, terms, order, layout):
        return Secant().transform(terms.transpose(0, 1), order)


@pytest.mark.parametrize("kind", [Secant, WrittenForTheFirstRelease])
def test_a_new_method_extrapolates_and_iterates(kind):
    terms = torch.rand(5, 2, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    ours, theirs = (tx.extrapolate(terms, m, 1, table=True) for m in (kind(), "aitken"))
    torch.testing.assert_close((ours.value, ours.table), (theirs.value, theirs.table))
    plain, fast = (tx.fixed_point(math.cos, 1.0, method) for method in ("plain", kind()))
    assert fast.converged
    assert fast.evals < plain.evals / 3


def test_a_method_of_the_library_can_be_built_on():
    terms = torch.rand(4, 2, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert tx.RRE().terms_needed(2) == 4
    torch.testing.assert_close(tx.RRE().transform(terms, 2), tx.extrapolate(terms, "rre", 1).value)


def test_mistakes_are_named():
    class Unfinished(tx.Transformation):
        def terms_needed(self, order):
            return 3

    class Misshapen(Unfinished):
        def transform(self, terms, order):
            return terms

    with pytest.raises(TypeError, match="must define the method transform"):
        Unfinished()
    with pytest.raises(ValueError, match=r"shape \(1, 1\), not \(3, 1, 1\)"):
        tx.extrapolate([1, 2, 3], Misshapen())
