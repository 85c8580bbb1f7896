import os
from pathlib import Path
from typing import NamedTuple

import pytest
import torch

from tensorextrap._cli import main
from tensorextrap._kernels import choice, fused

DATA = Path(os.environ.get("TENSOREXTRAP_DATA", Path(__file__).parents[2] / "shared" / "data"))
DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]
SLOW = ("test_ranks.py", "test_application", "test_shipping.py", "test_shards_and_dtensors")
SLOW += ("test_every_move_agrees", "test_a_hole_across_a_seam", "test_a_large_web_graph")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)  # the workers already fill the cores


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(part in item.nodeid for part in SLOW):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["fused", "portable"])
def kernels(request, monkeypatch):
    """Run a test with each kind of kernel."""
    if request.param == "portable":
        monkeypatch.setattr(choice, "KERNELS", "portable")
        monkeypatch.setattr(fused, "_library", None)
    elif fused._library is None and choice.KERNELS != "cuda-host":
        pytest.skip(f"the kernels in use are {fused.describe_kernels()}")
    return request.param


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip(f"the public data sets are not at {DATA}; set TENSOREXTRAP_DATA")
    return DATA


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run the command line in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    return run
