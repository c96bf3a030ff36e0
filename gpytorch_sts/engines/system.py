"""The state-space model that an engine runs, and what it returns.

For sorted points ``n = 0 … N−1``::

    z[n] = A[rows[n]] z[n−1] + N(0, Q[rows[n]]),    y[n] = h[n] · z[n] + N(0, noise[n]),    z[−1] ~ N(0, initial)

``A`` and ``Q`` are tables with ``G`` rows, one for each distinct step, and are block diagonal.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..foundation.tensors import join

Entry = float | Tensor
"""A number, or a float64 tensor shaped ``()``, ``(*batch, 1)`` or ``(*batch, G)``."""

Matrix = Sequence[Sequence[Entry]] | Tensor
"""Rows of entries, in which zeros cost nothing, or a tensor shaped ``(*batch, G or 1, k, k)``."""


class Block(NamedTuple):
    r"""An independent part of a kernel's state, as the `blocks` of a `StateSpaceKernel` returns it.

    $$z' = A z + \mathcal{N}(0, Q), \qquad f = h^\top z, \qquad z_0 \sim \mathcal{N}(0, P)$$

    A matrix for $k$ states is a list of rows. Each entry is a number, a tensor `(*batch, 1)` such as a parameter, or a
    tensor `(*batch, G)` with a value for each step. Zeros cost nothing. A matrix may also be one tensor,
    `(*batch, G or 1, k, k)` or `(k, k)`. All tensors are float64.

    Args:
        transition: $A$ for each step.
        shock: $Q$ for each step. None stands for $P - A P A^\top$, which keeps the block stationary.
        initial: $P$, the covariance of the state at the origin, or at all times if it is stationary.
        loading: $h$, a list of $k$ numbers or tensors `(*batch, 1)`.

    Example:
        ```python
        import torch
        import gpytorch_sts as sts

        gap = torch.tensor([1.0, 0.5], dtype=torch.float64)
        line = sts.Block(
            transition=[[1, gap], [0, 1]],
            shock=[[0, 0], [0, 0]],
            initial=[[100, 0], [0, 1]],
            loading=[1, 0],
        )
        ```
    """

    transition: Matrix
    shock: Matrix | None
    initial: Matrix
    loading: Sequence[Entry]  # on its way to an engine, an entry may get a value for each point


class System(NamedTuple):
    blocks: Sequence[Block]
    rows: Tensor
    """``(*batch, N)``: the row of the tables that leads to each point."""
    noise: Tensor
    """``(*batch, N or 1)``"""
    observed: Tensor
    """``(*batch, N)``, boolean."""
    mean: Tensor | None = None
    """``(*batch, d, c)``: the mean of ``z[−1]`` for each column of targets. Not differentiable."""
    covariance: Tensor | None = None
    """``(*batch, d, d)``: replaces the blocks' ``initial``, to resume a filter. Not differentiable."""

    @property
    def size(self) -> int:
        return sum(len(block.loading) for block in self.blocks)


class Whitened(NamedTuple):
    innovations: Tensor
    """``(*batch, N, c)``: one-step errors over their standard deviation; zero where not observed."""
    logdet: Tensor
    """``(*batch,)``: of the covariance of the observations. NaN where that is not positive definite."""
    mean: Tensor
    """``(*batch, d, c)``: of the state at the last observed point. Not differentiable."""
    covariance: Tensor
    """``(*batch, d, d)``: likewise."""


class Flat(NamedTuple):
    """The states whose value before the first step has a flat prior."""

    states: Sequence[int]
    """In increasing order."""
    sizes: Tensor
    """``(*batch, r)``: the ordinary size of each, which is also its standard deviation in the blocks' ``initial``."""


class Terms(NamedTuple):
    """Of the density of targets y with covariance Σ. They are NaN where that is not positive definite."""

    squares: Tensor
    """``(*batch, c)``: yᵀ Σ⁻¹ y."""
    logdet: Tensor
    """``(*batch,)``: log |Σ|. Under a flat prior κ I, it is the limit of that less ``rank`` × log κ."""
    rank: Tensor
    """``(*batch,)``: the number of flat directions that the observations determine, as a float."""


class Readout(NamedTuple):
    """Which linear functions of the state the smoother reports, and where."""

    points: Tensor
    """``(*batch, M)``: increasing positions."""
    weights: Tensor
    """``(*batch, M or 1, m, d)``"""
    scores: bool = False
    """Report the score of a jump in the state just after each point, and its variance, in place of the state."""

    def part(self, piece: slice) -> "Readout":
        """Some of the points."""
        weights = self.weights if self.weights.shape[-3] == 1 else self.weights[..., piece, :, :]
        return Readout(self.points[..., piece], weights, self.scores)


class Smoothed(NamedTuple):
    mean: Tensor
    """``(*batch, M, m, c)``"""
    variance: Tensor
    """``(*batch, M, m)``"""
    filtered_mean: Tensor
    filtered_variance: Tensor
    solved: Tensor
    """``(*batch, N, c)``: the inverse covariance of the observations times the targets."""
    precision: Tensor
    """``(*batch, N)``: the diagonal of that inverse."""


def map_matrix(function: Callable[[Tensor], Tensor], matrix: Matrix) -> Matrix:
    """Apply ``function`` to each tensor of a matrix."""
    if isinstance(matrix, Tensor):
        return function(matrix)
    return [[function(entry) if isinstance(entry, Tensor) else entry for entry in row] for row in matrix]


def map_system(function: Callable[[Tensor], Tensor], system: System) -> System:
    """Apply ``function`` to each differentiable tensor of a system."""
    blocks = [
        Block(
            map_matrix(function, block.transition),
            None if block.shock is None else map_matrix(function, block.shock),
            map_matrix(function, block.initial),
            [function(entry) if isinstance(entry, Tensor) else entry for entry in block.loading],
        )
        for block in system.blocks
    ]
    return system._replace(blocks=blocks, noise=function(system.noise))


def stack(entries: Sequence[Entry], device: torch.device) -> Tensor:
    """Entries as one tensor, ``(*batch, G or 1, len(entries))``."""
    tensors = [
        entry if isinstance(entry, Tensor) else torch.full((1,), entry, dtype=torch.float64, device=device)
        for entry in entries
    ]
    return torch.stack(torch.broadcast_tensors(*torch.atleast_1d(tensors)), -1)


def dense(matrix: Matrix, device: torch.device) -> Tensor:
    """A matrix as one tensor, ``(*batch, G or 1, k, k)``."""
    if isinstance(matrix, Tensor):
        return matrix
    return stack([entry for row in matrix for entry in row], device).unflatten(-1, (len(matrix), -1))


def dense_shock(block: Block, device: torch.device) -> Tensor:
    """A block's ``Q``, worked out if the block left it implicit."""
    if block.shock is not None:
        return dense(block.shock, device)
    transition, initial = dense(block.transition, device), dense(block.initial, device)
    return initial - transition @ initial @ transition.mT


def block_diagonal(blocks: Sequence[Tensor]) -> Tensor:
    """Batched ``torch.block_diag``."""
    size, before, strips = sum(block.shape[-1] for block in blocks), 0, []
    for block in blocks:
        strips.append(torch.nn.functional.pad(block, (before, size - before - block.shape[-1])))
        before += block.shape[-1]
    return join(*strips, dim=-2)


def loadings(system: System) -> Tensor:
    """``h`` as one tensor, ``(*batch, N or 1, d)``."""
    return stack([entry for block in system.blocks for entry in block.loading], system.noise.device)
