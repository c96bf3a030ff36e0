"""Reparametrised draws from a system's prior, on either engine.

A path follows z[n] = A z[n−1] + L ε[n], where L Lᵀ = Q and ε is standard normal. The state before the first step is a
draw too, which joins the first shock as A z[−1]. The engine then runs the recursion from zero.
"""

import torch
from torch import Tensor

from ..foundation.limits import WORKING_SET
from ..foundation.tensors import any_true, join, take
from . import engine_for
from .system import Block, System, block_diagonal, dense, dense_shock

_JITTERS = (1e-15, 1e-13, 1e-11, 1e-9)
"""Shares of each variance, tried in turn. A matrix that needs more than the last is not off by rounding alone."""


def root(covariance: Tensor, scale: Tensor | None = None) -> Tensor:
    """A differentiable triangular root of a covariance that may be singular.

    The covariance is known to within rounding of ``scale`` (by default its own diagonal), and a jitter of that size
    makes it definite. Variables without variance get none.
    """
    if scale is None:
        scale = covariance.diagonal(dim1=-2, dim2=-1)
    varies = scale > 0
    for jitter in _JITTERS:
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


def _root_of_shock(block: Block, device: torch.device) -> Tensor:
    shock = dense_shock(block, device)
    if block.shock is not None:
        return root(shock)
    initial = dense(block.initial, device)  # Q is a difference of such matrices, and has their rounding
    return root(shock, initial.diagonal(dim1=-2, dim2=-1))


def _root_of_start(system: System, device: torch.device) -> Tensor:
    """Of the covariance of A z[−1], ``(*batch, 1, d, d)``."""
    first_steps = []
    for block in system.blocks:
        transition = dense(block.transition, device)
        first_steps.append(transition if transition.shape[-3] == 1 else take(transition, system.rows[..., :1], -3))
    if system.covariance is None:
        covariance = block_diagonal([dense(block.initial, device) for block in system.blocks])
    else:
        covariance = system.covariance[..., None, :, :]
    return block_diagonal(first_steps) @ root(covariance)


def simulate(system: System, batch: torch.Size, count: int, generator: torch.Generator | None = None) -> Tensor:
    """``count`` zero-mean draws of the signal ``h · z``, shaped ``(*batch, N, count)``."""
    device = system.noise.device
    points = system.rows.shape[-1]
    roots = [_root_of_shock(block, device) for block in system.blocks]
    root_of_start = _root_of_start(system, device)

    def paths(draws: int) -> Tensor:
        def normal(*shape: int) -> Tensor:
            return torch.randn(*batch, *shape, draws, dtype=torch.float64, device=device, generator=generator)

        shocks = join(*(_at_each_point(table, system.rows, normal(points, table.shape[-1])) for table in roots), dim=-2)
        start = root_of_start @ normal(1, system.size)
        shocks = torch.cat([shocks[..., :1, :, :] + start, shocks[..., 1:, :, :]], -3)
        return engine_for(device).propagate(system, shocks)

    # The shocks take d times the memory of the signal, so only some draws are made at a time.
    at_once = max(1, WORKING_SET // max(1, batch.numel() * points * system.size))
    if count <= at_once:
        return paths(count)
    return torch.cat([paths(min(at_once, count - done)) for done in range(0, count, at_once)], -1)
