"""The digits classifier of applications/deep_equilibrium.py, compiled as one graph and exported."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from applications.deep_equilibrium import BATCH, Classifier, digits, train

from ._harness import print_table, timed


def compiled(model: nn.Module, images: Tensor) -> Callable[[Tensor], Tensor]:
    torch.compiler.reset()
    return torch.compile(model, fullgraph=True)


def exported(model: nn.Module, images: Tensor) -> Callable[[Tensor], Tensor]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.pt2")
        torch.export.save(torch.export.export(model, (images,)), path)
        return torch.export.load(path).module()


def rows(device: torch.device) -> Iterator[list[object]]:
    torch.manual_seed(0)
    images, test_images, labels, _ = digits(device)
    model = Classifier().to(device)
    list(train(model, images, labels, 2))
    model.eval()

    def infer(run: Callable[[Tensor], Tensor]) -> Tensor:
        with torch.no_grad():
            return run(test_images[:BATCH])

    def differentiate(run: Callable[[Tensor], Tensor]) -> Tensor:
        loss = nn.functional.cross_entropy(run(images[:BATCH]), labels[:BATCH])
        return torch.cat([g.flatten() for g in torch.autograd.grad(loss, list(model.parameters()))])

    for name, prepare, work, max_evals in [
        ("compiled, inference", compiled, infer, 100),
        ("compiled, inference", compiled, infer, 10_000),
        ("compiled, gradient", compiled, differentiate, 100),
        ("exported, inference", exported, infer, 100),
        ("exported, inference", exported, infer, 10_000),
    ]:
        model.layer.options["max_evals"] = max_evals
        preparing, run = timed(partial(prepare, model, images[:BATCH]), 1)
        preparing += timed(partial(work, run), 1)[0]
        (seconds, ours), (eager, truth) = (timed(partial(work, each), 9) for each in (run, model))
        times = [f"{preparing:.1f}", f"{1e3 * seconds:.0f}", f"{1e3 * eager:.0f}"]
        yield [name, max_evals, *times, f"{(ours - truth).norm() / truth.norm():.0e}"]


def main(device: torch.device) -> None:
    header = ["Program", "max_evals", "Seconds to prepare", "ms a batch", "Eager ms", "Difference"]
    print_table(header, rows(device))
