"""Real gloo processes on the loopback interface."""

import importlib
import os
import subprocess
import sys
import tempfile
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist


def run_ranks(worker, world=2, timeout=300, may_die=()):
    """Call the module-level `worker(rank, world)` in each of `world` processes; list the results.

    Starting a process costs seconds, so a test module does all its work in one call.
    """
    root = Path(__file__).parents[1]
    module = ".".join(Path(worker.__code__.co_filename).relative_to(root).with_suffix("").parts)
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    environment["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "tests.ranks", module, worker.__name__, folder, str(world)]
        ranks = [
            subprocess.Popen([*command, str(r)], cwd=root, env=environment) for r in range(world)
        ]
        try:
            codes = [process.wait(timeout) for process in ranks]
        finally:
            for process in ranks:
                process.kill()
                process.wait()
        assert all(code == 0 or rank in may_die for rank, code in enumerate(codes)), codes
        return [
            None if rank in may_die else torch.load(Path(folder, f"{rank}.pt"))
            for rank in range(world)
        ]


def _serve(module, name, folder, world, rank):
    dist.init_process_group(
        "gloo",
        init_method=Path(folder, "rendezvous").as_uri(),
        rank=int(rank),
        world_size=int(world),
        timeout=timedelta(seconds=100),
    )
    result = getattr(importlib.import_module(module), name)(int(rank), int(world))
    torch.save(result, Path(folder, f"{rank}.pt"))
    os._exit(0)  # an orderly shutdown would wait for a rank that a test has killed


if __name__ == "__main__":
    _serve(*sys.argv[1:])
