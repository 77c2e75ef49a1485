"""A Poisson mixed model whose groups are spread over processes.

Run it with:  torchrun --nproc-per-node 2 examples/distributed.py
"""

import time
from datetime import timedelta

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_sparseguide import fit


def load(rank: int, num_groups: int = 10_000) -> tuple[Tensor, Tensor, int, Tensor]:
    """This rank's groups, numbered from zero. Simulated here; yours would read its own file."""
    torch.manual_seed(rank)
    group = torch.arange(num_groups).repeat(5)
    x = torch.randn(len(group))
    y = torch.poisson((1.0 + 0.3 * x + 0.5 * torch.randn(num_groups)[group]).exp())
    return x, group, num_groups, y


def model(x: Tensor, group: Tensor, num_groups: int, y: Tensor) -> None:
    """The same model as for one process."""
    beta = pyro.sample("beta", dist.Normal(0.0, 10.0).expand([2]).to_event(1))
    scale = pyro.sample("scale", dist.HalfNormal(2.0))
    with pyro.plate("groups", num_groups):
        b = pyro.sample("b", dist.Normal(0.0, scale))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Poisson((beta[0] + beta[1] * x + b[group]).exp()), obs=y)


def main() -> None:
    torch.distributed.init_process_group("gloo", timeout=timedelta(minutes=5))
    rank = torch.distributed.get_rank()
    result = fit(model, load(rank), shared=["beta", "scale"], seed=0)
    if rank == 0:
        print(result)
    time.sleep(0.1)  # older torch can hang below while gloo still holds the last message
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    main()
