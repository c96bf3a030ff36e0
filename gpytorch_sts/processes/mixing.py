"""Several outputs, as rows at repeated times.

A column of the inputs says which output each row is. A term has R copies of its state, whose shocks have the
covariance C between them, and output i sees the copies through row i of the loadings Λ. So the term's covariance is

    [Λ C Λᵀ]ᵢⱼ k(s, t).

C goes into the shocks and not, by a root, into Λ. That way it may be singular, and each state keeps the units of its
own output, which is where a flat prior belongs.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..engines.system import Block, Entry, Matrix, dense
from ..foundation.tensors import any_true, join, least_where, readable, take
from ..foundation.transforms import is_constant
from .product import kronecker, scale_loading, scale_variance


class Mixing(NamedTuple):
    """How a term reaches the outputs. Like all of a process's tensors, the matrices are held as ``(*batch, k)``."""

    column: int
    """The input column that holds each row's output, counted from 0."""
    owners: tuple[int | None, ...]
    """For each copy, the output that it belongs to, or None if the outputs share it."""
    flat_loadings: Tensor
    """Λ, row by row."""
    flat_covariance: Tensor
    """C, row by row, or its diagonal alone if the copies are independent."""

    @classmethod
    def correlated(cls, column: int, covariance: Tensor) -> "Mixing":
        """A copy for each output, with ``covariance (*batch, T, T)`` between them. It may be singular."""
        return cls.independent(column, covariance[..., 0])._replace(flat_covariance=covariance.flatten(-2))

    @classmethod
    def independent(cls, column: int, variances: Tensor) -> "Mixing":
        """An independent copy for each output, scaled by ``variances (*batch, T)``."""
        outputs = variances.shape[-1]
        identity = torch.eye(outputs, dtype=variances.dtype, device=variances.device)
        return cls(column, tuple(range(outputs)), identity.flatten(), variances)

    @classmethod
    def shared(cls, column: int, loadings: Tensor) -> "Mixing":
        """One copy, which each output sees times its entry of ``loadings (*batch, T)``."""
        return cls(column, (None,), loadings, loadings.new_ones(1))

    def among(self, outputs: int, owners: Sequence[int]) -> "Mixing":
        """The copies of ``correlated`` or ``independent``, given to these ``owners`` out of more ``outputs``."""
        identity = torch.eye(outputs, dtype=self.flat_loadings.dtype, device=self.flat_loadings.device)
        return self._replace(owners=tuple(owners), flat_loadings=identity[:, list(owners)].flatten())

    def with_combinations(self, weights: Tensor) -> "Mixing":
        """With further outputs after the present ones: ``weights (*batch, V, T)`` times the first T outputs."""
        combined = weights @ self.loadings[..., : weights.shape[-1], :]
        return self._replace(flat_loadings=join(self.flat_loadings.double(), combined.flatten(-2)))

    # Its tensors

    @property
    def tensors(self) -> tuple[Tensor, Tensor]:
        return self.flat_loadings, self.flat_covariance

    def map(self, function: Callable[[Tensor], Any]) -> "Mixing":
        return Mixing(self.column, self.owners, *map(function, self.tensors))

    @property
    def copies(self) -> int:
        return len(self.owners)

    @property
    def outputs(self) -> int:
        return self.flat_loadings.shape[-1] // self.copies

    @property
    def is_diagonal(self) -> bool:
        return self.flat_covariance.shape[-1] == self.copies

    @property
    def loadings(self) -> Tensor:
        """Λ in float64, ``(*batch, outputs, R)``."""
        return self.flat_loadings.double().unflatten(-1, (-1, self.copies))

    @property
    def between_copies(self) -> Tensor:
        """C in float64, ``(*batch, R, R)``."""
        if self.is_diagonal:
            return self.flat_covariance.double().diag_embed()
        return self.flat_covariance.double().unflatten(-1, (self.copies, self.copies))

    @property
    def variances(self) -> Tensor:
        """The diagonal of Λ C Λᵀ, ``(*batch, outputs)``."""
        loadings = self.loadings
        return (loadings @ self.between_copies * loadings).sum(-1)

    # At some rows

    def output_of(self, x: Tensor) -> Tensor:
        """``(*batch, N)``: the output of each row of ``x``."""
        column = x[..., self.column].detach()
        index = column.long().clamp_(0, self.outputs - 1)
        is_stray = index.to(column.dtype) != column
        if any_true(is_stray):
            raise ValueError(
                f"x names the output {least_where(is_stray, column)!r}. Outputs must be whole numbers from 0 to "
                f"{self.outputs - 1}."
            )
        return index

    def weights(self, x: Tensor) -> Tensor:
        """``(*batch, R, N)``: the loading of each copy at each row."""
        return take(self.loadings.mT, self.output_of(x)[..., None, :])

    def sums_by_output(self, values: Tensor, index: Tensor) -> Tensor:
        """``(*batch, outputs)``: the sums of ``values (*batch, N)`` over the rows whose ``index`` is each output."""
        values, index = torch.broadcast_tensors(values, index)
        return values.new_zeros(*values.shape[:-1], self.outputs).scatter_add(-1, index, values)

    def covariance(self, x1: Tensor, x2: Tensor, paired: bool) -> Tensor:
        """Λ C Λᵀ between the rows' outputs: ``(*batch, N, M)``, or ``(*batch, N)`` for ``paired`` rows."""
        if paired and x1 is x2:
            return take(self.variances, self.output_of(x1))
        left = self.weights(x1)
        right = self.between_copies @ self.weights(x2)
        return (left * right).sum(-2) if paired else left.mT @ right

    def blocks(self, blocks: Sequence[Block], x: Tensor) -> list[Block]:
        """The copies of some blocks at the rows of ``x``. The copies of each block stand together."""
        blocks = [_with_plain_zeros(block) for block in blocks]
        seen = [scale_loading(blocks, weight) for weight in self.weights(x).unbind(-2)]
        if self.is_diagonal:
            variances = self.flat_covariance.double().split(1, -1)
            scaled = [scale_variance(copy, variance) for copy, variance in zip(seen, variances, strict=True)]
            return [block for copies in zip(*scaled, strict=True) for block in copies]
        covariance = self.between_copies[..., None, :, :]
        return [_correlated(copies, covariance) for copies in zip(*seen, strict=True)]


def _correlated(copies: Sequence[Block], covariance: Tensor) -> Block:
    """One block for copies that differ in their loadings alone: A becomes I ⊗ A, and Q becomes C ⊗ Q."""
    transition, shock, initial, _ = copies[0]
    if shock is not None and _is_always_zero(shock):
        shock = _repeated(shock, len(copies))
    elif shock is not None:
        shock = kronecker(covariance, dense(shock, covariance.device))
    initial = kronecker(covariance, dense(initial, covariance.device))
    loading = [entry for copy in copies for entry in copy.loading]
    return Block(_repeated(transition, len(copies)), shock, initial, loading)


def _with_plain_zeros(block: Block) -> Block:
    """A shock of zero as numbers. C then has no part in it, and is seen to have no effect under a flat prior."""
    if block.shock is None or not _is_always_zero(block.shock):
        return block
    size = len(block.loading)
    return block._replace(shock=[[0] * size] * size)


def _is_always_zero(matrix: Matrix) -> bool:
    entries = [matrix] if isinstance(matrix, Tensor) else [entry for row in matrix for entry in row]
    return all(map(_is_constant_zero, entries))


def _is_constant_zero(entry: Entry) -> bool:
    if not isinstance(entry, Tensor):
        return entry == 0
    return is_constant(entry) and readable(entry) and not any_true(entry)


def _repeated(matrix: Matrix, count: int) -> Matrix:
    """I ⊗ matrix, as rows of entries, in which the zeros cost nothing and the copies share their tensors."""
    rows = [row.unbind(-1) for row in matrix.unbind(-2)] if isinstance(matrix, Tensor) else matrix
    zeros: list[Entry] = [0] * len(rows)
    return [[*zeros * copy, *row, *zeros * (count - 1 - copy)] for copy in range(count) for row in rows]


def as_rows(x: Tensor, outputs: int) -> Tensor:
    """Inputs ``(*batch, N, D)`` as ``(*batch, N × outputs, D + 1)``: each once for every output, which comes last."""
    index = torch.arange(outputs, dtype=x.dtype, device=x.device)
    return join(x[..., :, None, :], index[:, None]).flatten(-3, -2)
