"""Train one network on many series: it gives each its mean, its noise and two regressors, under a shared trend.

python scripts/train.py --device cpu
torchrun --nproc-per-node 2 scripts/train.py --device cuda
"""

import argparse
import os
from pathlib import Path

import gpytorch
import torch
import torch.distributed as distributed
from torch import Tensor

import gpytorch_sts as sts


class Model(torch.nn.Module):
    """Takes a batch of series and returns the mean loss, as DistributedDataParallel expects of a module."""

    def __init__(self) -> None:
        super().__init__()
        self.network = torch.nn.Sequential(torch.nn.Linear(2, 32), torch.nn.Tanh(), torch.nn.Linear(32, 4))
        self.kernel = sts.LocalLevelKernel(level_variance=0.1) + sts.RegressionKernel(active_dims=[1, 2])

    def forward(self, times: Tensor, covariates: Tensor, y: Tensor) -> Tensor:
        mean, log_noise, *features = self.network(covariates).unbind(-1)
        covariance = self.kernel(torch.stack([times, *features], -1)).add_diagonal(log_noise.exp())
        with gpytorch.settings.fast_computations(log_prob=True):  # the default, unless BoTorch is imported
            return -gpytorch.distributions.MultivariateNormal(mean, covariance).log_prob(y).mean() / y.shape[-1]


def simulate(series: int, length: int) -> tuple[Tensor, Tensor, Tensor]:
    """Irregular times, an effect of its own size in each series, and missing values."""
    times, covariates = torch.rand(series, length).cumsum(-1), torch.randn(series, length, 2)
    first, second = covariates.unbind(-1)
    level = (0.05 * times.diff(prepend=times[:, :1])).sqrt().mul(torch.randn(series, length)).cumsum(-1)
    y = (
        level
        + (2 * first).sin()
        + torch.randn(series, 1) * second.abs()
        + 0.2 * first.sigmoid() * torch.randn_like(level)
    )
    return times, covariates, y.masked_fill(torch.rand_like(y) < 0.05, torch.nan)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--series", type=int, default=64)
    parser.add_argument("--length", type=int, default=500)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--save", type=Path, help="a file for the last state_dict and gradients")
    arguments = parser.parse_args()

    rank, world, device = int(os.getenv("RANK", 0)), int(os.getenv("WORLD_SIZE", 1)), torch.device(arguments.device)
    if arguments.series % world:
        parser.error(f"--series must be a multiple of the {world} processes, so that each series counts alike.")
    if device.type == "cuda":
        device = torch.device("cuda", int(os.getenv("LOCAL_RANK", device.index or 0)))
        torch.cuda.set_device(device)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    data = [tensor[rank::world].to(device) for tensor in simulate(arguments.series, arguments.length)]
    trained = model = Model().to(device)
    if world > 1:
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
        trained = torch.nn.parallel.DistributedDataParallel(model)

    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    for step in range(arguments.steps):
        optimizer.zero_grad()
        loss = trained(*data)
        loss.backward()
        optimizer.step()
        if step % 20 == 0:
            total = loss.detach()
            if world > 1:
                distributed.all_reduce(total)
            if rank == 0:
                print(f"step {step}: loss {total.item() / world:.4f}")
    if rank == 0 and arguments.save:
        gradients = {name: parameter.grad for name, parameter in model.named_parameters()}
        torch.save({"state_dict": model.state_dict(), "gradients": gradients}, arguments.save)
    if world > 1:
        distributed.destroy_process_group()


if __name__ == "__main__":
    main()
