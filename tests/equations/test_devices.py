import pytest
import torch

from tensorextrap.equations import Grid, solve_fredholm, solve_ill_posed, solve_linear, solve_pde

A = torch.tensor([[4.0, 1, 0], [1, 5, 2], [0, -1, 3]], dtype=torch.float64)

SOLVERS = {
    **{
        kind: lambda A, kind=kind: solve_linear(A.to_sparse(), A, splitting=kind, history=True)
        for kind in ("richardson", "jacobi", "ssor", "ilu")
    },
    **{
        f"pde-{kind}": lambda A, kind=kind: solve_pde(
            torch.sinh, 1e3 * A, Grid((3, 3), device=A.device), boundary=1, iteration=kind
        )
        for kind in ("picard", "jacobi", "sor")
    },
    "pde-general": lambda A: solve_pde(
        torch.sinh,
        A,
        Grid((3, 3), sides=["neumann", "periodic"], device=A.device),
        flux=1,
        diffusion=lambda x, y, u: 1 + x * u * u,
        convection=(1, A),
    ),
    "fredholm": lambda A: solve_fredholm(torch.mul, A, points=3),
    "ill-posed": lambda A: solve_ill_posed(A, A, noise=0.1),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_no_tensor_is_made_on_the_default_device(name, device):
    matrix = A.to(device)
    expected = SOLVERS[name](matrix).x
    with torch.device("meta"):
        x = SOLVERS[name](matrix).x
    torch.testing.assert_close(x, expected)
    assert x.device == matrix.device
