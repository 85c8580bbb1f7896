import ctypes

import pytest
import torch

import tensorextrap as tx
from tensorextrap._kernels import choice, fused, threads


def test_a_large_solve_warns_once_if_the_kernels_were_not_built(monkeypatch):
    monkeypatch.setattr(choice, "KERNELS", "fused")
    monkeypatch.setattr(fused, "_library", None)
    monkeypatch.setattr(fused, "_WAS_BUILT", False)
    fused._warn_once.cache_clear()
    tx.fixed_point(torch.cos, torch.zeros(10))
    with pytest.warns(RuntimeWarning, match="C compiler"):
        tx.fixed_point(torch.cos, torch.zeros(20_000))
    tx.fixed_point(torch.cos, torch.zeros(20_000))


@pytest.mark.skipif(fused._library is None, reason=fused.describe_kernels())
def test_the_kernels_have_threads_wherever_torch_has_openmp():
    assert ("OpenMP" in fused.describe_kernels()) == torch.backends.openmp.is_available()
    assert not threads.share_threads(fused._library, ctypes.CDLL(fused._library._name))
