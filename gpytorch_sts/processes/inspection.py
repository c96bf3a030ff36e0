"""Checks of a component that a user has written. The engines trust what they get, and the tests vouch for our own."""

import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..engines.system import Block, Entry, Matrix, dense, dense_shock, stack
from ..foundation.tensors import any_true
from .component import Component

_PACKAGE = __name__.partition(".")[0]
_MISMATCH = 1e-3
"""As a share of the largest variance. A state-space form may be a truncated series, but a slip is far larger."""


def is_users(component: Component) -> bool:
    """Whether either of its two forms was written outside this package."""
    methods = type(component).blocks, type(component).covariance
    return any(not str(getattr(method, "__module__", None)).startswith(f"{_PACKAGE}.") for method in methods)


def well_formed(component: Component, blocks: Any) -> list[Block]:
    """What ``blocks`` has returned, in just the forms that a ``Block`` documents, or an error. No values are read."""
    method = f"{type(component).__name__}.blocks"
    if not isinstance(blocks, list | tuple) or not all(isinstance(block, Block) for block in blocks):
        raise TypeError(f"{method} must return a list of Block objects, even of one, but it returned {blocks!r:.40}.")
    return [_well_formed_block(block, method) for block in blocks]


def _well_formed_block(block: Block, method: str) -> Block:
    loading = _entries(block.loading)
    if loading is None:
        raise ValueError(f"{method} must give loading as a list with one number or tensor for each state.")
    size = len(loading)

    def matrix(name: str) -> Matrix:
        square = _square(getattr(block, name), size)
        if square is None:
            raise ValueError(
                f"In {method}, loading has {size} entries, but {name} is not {size} × {size}. Give it as a list of "
                f"{size} rows, each a list of {size} entries, or as a tensor (*batch, G or 1, {size}, {size})."
            )
        return square

    return Block(matrix("transition"), None if block.shock is None else matrix("shock"), matrix("initial"), loading)


def _listed(values: Any) -> list[Any] | None:
    if isinstance(values, np.ndarray):
        values = values.tolist()
    is_sequence = isinstance(values, Sequence) or (isinstance(values, Tensor) and values.dim() > 0)
    return list(values) if is_sequence else None


def _entries(row: Any) -> list[Entry] | None:
    entries = _listed(row)
    return entries if entries and all(isinstance(entry, numbers.Real | Tensor) for entry in entries) else None


def _square(matrix: Any, size: int) -> Matrix | None:
    if isinstance(matrix, Tensor):
        if matrix.shape[-2:] != (size, size):
            return None
        return matrix.double() if matrix.dim() > 2 else matrix.double()[None]
    rows = [_entries(row) or [] for row in _listed(matrix) or []]
    return rows if list(map(len, rows)) == [size] * size else None


def warn_unless_forms_agree(component: Component, blocks: list[Block], count: int, closed_form: Tensor) -> None:
    """Compare ``closed_form (*batch, count, count)`` with what the blocks give over the steps to those times."""
    of_blocks = sum(_covariance(block, count, closed_form.device) for block in blocks)
    largest = closed_form.abs().amax((-2, -1), keepdim=True)
    if any_true(~((of_blocks - closed_form).abs() <= _MISMATCH * largest)):
        origin = " If the kernel is not stationary, set origin = 0.0 on its class." if component.origin is None else ""
        warnings.warn(
            f"{type(component).__name__}.blocks and its covariance describe different processes. Models use the first "
            "and dense matrices the second, so one of them is wrong. The blocks must hold for any gap, and a gap of "
            f"zero must leave the state as it is.{origin}",
            stacklevel=2,
        )


def _covariance(block: Block, count: int, device: torch.device) -> Tensor:
    """K[j, i] = hᵀ Aⱼ … Aᵢ₊₁ Pᵢ h for j ≥ i, where Pᵢ = Aᵢ Pᵢ₋₁ Aᵢᵀ + Qᵢ."""
    transitions = _for_each_step(dense(block.transition, device), count)
    shocks = _for_each_step(dense_shock(block, device), count)
    state = _for_each_step(dense(block.initial, device), count)[0]
    loading = stack(block.loading, device)[..., :1, :].double()
    crosses: list[Tensor] = []  # the covariance of the present state with the signal at each time so far
    entries = {}
    for later, (transition, shock) in enumerate(zip(transitions, shocks, strict=True)):
        state = transition @ state @ transition.mT + shock
        crosses = [*(transition @ cross for cross in crosses), state @ loading.mT]
        for earlier, cross in enumerate(crosses):
            entries[later, earlier] = entries[earlier, later] = (loading @ cross)[..., 0]
    return stack([entries[place] for place in sorted(entries)], device)[..., 0, :].unflatten(-1, (count, count))


def _for_each_step(table: Tensor, count: int) -> tuple[Tensor, ...]:
    return table.double().expand(*table.shape[:-3], count, -1, -1).unbind(-3)
