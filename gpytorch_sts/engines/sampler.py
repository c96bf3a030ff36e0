"""Reparametrised draws from a system's prior, on either engine."""

import torch
from torch import Tensor

from ..foundation.limits import WORKING_SET
from ..foundation.tensors import any_true, join, take
from . import engine_for
from .system import System, block_diagonal, dense, dense_shock


def root(covariance: Tensor, scale: Tensor | None = None) -> Tensor:
    """A differentiable triangular root of a covariance that may be singular.

    The covariance is known to within rounding of ``scale`` (by default its own diagonal), and a jitter of that size
    makes it definite. Variables without variance get none.
    """
    if scale is None:
        scale = covariance.diagonal(dim1=-2, dim2=-1)
    varies = scale > 0
    for jitter in (1e-15, 1e-13, 1e-11, 1e-9):
        padding = torch.diag_embed(torch.where(varies, jitter * scale.detach(), 1.0))
        factor, failed = torch.linalg.cholesky_ex(covariance + padding)
        if not any_true(failed):
            return factor * varies[..., None]
    raise ValueError("Cannot sample: the covariance is not positive semi-definite. Check the kernel's parameters.")


def _at_each_point(table: Tensor, rows: Tensor, vectors: Tensor) -> Tensor:
    """Each point's row of ``table`` times its ``vectors``. The matrices of all points at once might not fit."""
    if table.shape[-3] == 1:
        return table @ vectors
    length = max(1, WORKING_SET // (vectors.shape[:-3].numel() * table.shape[-1] ** 2))
    stretches = zip(rows.split(length, -1), vectors.split(length, -3), strict=True)
    return torch.cat([take(table, some_rows, -3) @ some_vectors for some_rows, some_vectors in stretches], -3)


def simulate(system: System, batch: torch.Size, count: int, generator: torch.Generator | None = None) -> Tensor:
    """``count`` zero-mean draws of the signal ``h · z``, shaped ``(*batch, N, count)``."""
    device, points = system.noise.device, system.rows.shape[-1]

    def normal(*shape: int) -> Tensor:
        return torch.randn(*batch, *shape, count, dtype=torch.float64, device=device, generator=generator)

    shocks, first_steps, initials = [], [], []
    for block in system.blocks:
        transition, initial = dense(block.transition, device), dense(block.initial, device)
        factor = root(dense_shock(block, device), initial.diagonal(dim1=-2, dim2=-1) if block.shock is None else None)
        shocks.append(_at_each_point(factor, system.rows, normal(points, len(block.loading))))
        first_steps.append(take(transition, system.rows[..., :1], -3) if transition.shape[-3] > 1 else transition)
        initials.append(initial)
    covariance = block_diagonal(initials) if system.covariance is None else system.covariance[..., None, :, :]
    start = block_diagonal(first_steps) @ root(covariance) @ normal(1, system.size)
    pushes = join(*shocks, dim=-2)
    pushes = torch.cat([pushes[..., :1, :, :] + start, pushes[..., 1:, :, :]], -3)
    return engine_for(device).propagate(system, pushes)
