"""deepinv's MLEM on Poisson tomography: plain, with its own Anderson step, and with ours."""

from functools import partial

import torch
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

from tensorextrap.integrations import accelerate_deepinv

from ._deepinv import import_deepinv
from ._harness import print_table, timed

SIZE, DOSE = 48, 100


def main(device: torch.device) -> None:
    deepinv = import_deepinv()
    image = torch.tensor(resize(shepp_logan_phantom(), (SIZE, SIZE)), device=device).float()
    physics = deepinv.physics.Tomography(SIZE, SIZE, normalize=False, device=device)
    torch.manual_seed(0)
    y = torch.poisson(DOSE * physics.A(image[None, None])) / DOSE
    mlem, anderson = deepinv.optim.MLEM, deepinv.optim.AndersonAccelerationConfig

    def row(name: str, model: torch.nn.Module) -> list[object]:
        seconds, x = timed(partial(model, y, physics), 1)
        mean = physics.A(x).double()
        divergence = (mean - y + torch.xlogy(y, y / mean.clamp(min=1e-30))).sum()
        negative = (x < 0).float().mean()
        return [name, model.max_iter, f"{divergence:.3f}", f"{negative:.0%}", f"{seconds:.2f}"]

    models = [("plain", mlem(max_iter=steps)) for steps in (200, 1000)]
    for ridge in (0.1, 1e-4):
        model = mlem(max_iter=200, anderson_acceleration=anderson(eps=ridge))
        models.append((f"deepinv's Anderson, eps={ridge}", model))
    models += [("accelerate_deepinv", accelerate_deepinv(mlem(max_iter=n))) for n in (50, 200)]
    header = ["MLEM", "Iterations", "Kullback–Leibler divergence", "Negative pixels", "Seconds"]
    print_table(header, (row(*item) for item in models))
