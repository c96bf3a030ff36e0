"""The pieces of a process: a factor is a component with its values, and a term is a product of factors."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..engines.system import Block, dense, dense_shock
from ..foundation.limits import check_states
from ..foundation.tensors import all_finite
from .component import Component, Values
from .inspection import is_users, warn_unless_forms_agree, well_formed
from .mixing import Mixing
from .product import Operand, multiply, scale_loading, scale_variance
from .timeline import Span, Timeline


def size_of(blocks: Sequence[Block]) -> int:
    """The number of states."""
    return sum(len(block.loading) for block in blocks)


class Factor(NamedTuple):
    """A component, the input columns that it sees, and the values of its parameters, each ``(*batch, k)``."""

    component: Component
    columns: tuple[int, ...]
    parameters: dict[str, Tensor]

    @property
    def values(self) -> Values:
        """The parameters as the component's methods take them."""
        return Values(**{name: value.double() for name, value in self.parameters.items()})

    @property
    def has_regressors(self) -> bool:
        return type(self.component).regressors is not Component.regressors

    def regressors(self, x: Tensor) -> Tensor | None:
        """``(*batch, N, m)``, or None if the component has none."""
        if not self.has_regressors:
            return None
        regressors = self.component.regressors(self.values, x[..., self.columns].double())
        if regressors is not None and not all_finite(regressors):
            raise ValueError(
                "x has NaN or infinite regressors. Fill them in, or give those rows any finite value and a NaN target."
            )
        return regressors

    def blocks(self, span: Span) -> list[Block]:
        """The component's state-space form over these steps."""
        blocks = self.component.blocks(self.values, *span)
        return well_formed(self.component, blocks) if is_users(self.component) else blocks

    @torch.no_grad()
    def compare_forms(self, times: Tensor) -> None:
        """Warn if a user's two forms disagree at some of these increasing times ``(*batch, N)``."""
        component = self.component
        if not (is_users(component) and component.timed):
            return
        last = times.shape[-1] - 1
        timeline = Timeline(times[..., [0, 0, min(1, last), min(3, last)]])  # gaps of none, one and two steps
        if timeline.earliest < (-math.inf if component.origin is None else component.origin):
            return
        local = timeline.local(component, timeline.times)
        blocks = self.blocks(timeline.span(component, shared=False, from_origin=True))
        with contextlib.suppress(NotImplementedError):  # a model can do without the closed form
            warn_unless_forms_agree(component, blocks, local.shape[-1], self._of_all_pairs(local, local))

    def marginals(self, times: Tensor) -> list[Tensor]:
        """The prior covariance of each block's state at these local times: A P₀ Aᵀ + Q, from the origin."""
        gap = times[..., :1] * 0 if self.component.origin is None else times
        marginals = []
        for block in self.blocks(Span(gap, torch.zeros_like(gap))):
            transition = dense(block.transition, times.device)
            carried = transition @ dense(block.initial, times.device) @ transition.mT
            marginals.append(carried + dense_shock(block, times.device))
        return marginals

    def covariance(self, x1: Tensor, x2: Tensor, paired: bool) -> Tensor:
        """The closed form in float64: ``(*batch, N, M)``, or ``(*batch, N)`` for ``paired`` rows."""
        s, t = self._local_times(x1, x2)
        covariance = self._of_pairs(s, t) if paired else self._of_all_pairs(s, t)
        z1 = self.regressors(x1)
        z2 = self.regressors(x2)
        if z1 is None or z2 is None:
            return covariance
        return covariance * ((z1 * z2).sum(-1) if paired else z1 @ z2.mT)

    def _of_all_pairs(self, s: Tensor, t: Tensor) -> Tensor:
        s, t = torch.broadcast_tensors(s[..., :, None], t[..., None, :])
        return self._of_pairs(s.flatten(-2), t.flatten(-2)).unflatten(-1, s.shape[-2:])

    def _of_pairs(self, s: Tensor, t: Tensor) -> Tensor:
        s, t = torch.broadcast_tensors(s, t)
        return torch.broadcast_tensors(self.component.covariance(self.values, s, t), s)[0]

    def _local_times(self, x1: Tensor, x2: Tensor) -> list[Tensor]:
        if not (self.component.timed and x1.numel() and x2.numel()):
            return [x.new_zeros(x.shape[-2], dtype=torch.float64) for x in (x1, x2)]
        timelines = [Timeline(x[..., self.columns[0]]) for x in (x1, x2)]
        for timeline in timelines:
            timeline.require_after_origin(self.component)
            timeline.warn_if_blurred()
        return [timelines[0].local(self.component, timeline.given.double()) for timeline in timelines]


class Term(NamedTuple):
    """A product of factors and of scales ``(*batch, 1)``."""

    factors: tuple[Factor, ...]
    scales: tuple[Tensor, ...]
    part: str
    """The name under which a decomposition reports it. Several terms may share one."""
    mixing: Mixing | None = None
    """How it reaches several outputs. Without one, all rows see the same state."""

    @property
    def copies(self) -> int:
        """Of its state, for each regressor."""
        return 1 if self.mixing is None else self.mixing.copies

    @property
    def stationary(self) -> bool:
        return all(factor.component.origin is None for factor in self.factors)

    @property
    def single(self) -> Component | None:
        """The component, if the term is not a product of several."""
        return self.factors[0].component if len(self.factors) == 1 else None

    @property
    def flat(self) -> bool:
        """Whether the diffuse start applies. A product keeps its proper prior."""
        return self.single is not None and self.single.flat

    def blocks(self, span_of: Callable[[Factor], Span]) -> list[Block]:
        """The state-space form over the steps that ``span_of`` gives for each factor: one copy, not yet loaded."""
        of_factors = [factor.blocks(span_of(factor)) for factor in self.factors]
        blocks = of_factors[0] if len(of_factors) == 1 else self._product(of_factors, span_of)
        for scale in self.scales:
            blocks = scale_variance(blocks, scale.double())
        return blocks

    def _product(self, of_factors: list[list[Block]], span_of: Callable[[Factor], Span]) -> list[Block]:
        """One block for each choice of a block from every factor."""
        size = math.prod(map(size_of, of_factors))
        check_states(size, f"The product {self.part!r}", "Use fewer harmonics, or factors with fewer states.")
        products: list[Operand] = []
        for factor, blocks in zip(self.factors, of_factors, strict=True):
            start = span_of(factor).start
            marginals = [None] * len(blocks) if self.stationary else factor.marginals(start)
            operands = list(map(Operand, blocks, marginals))
            if products:
                operands = [multiply(left, right, start.device) for left in products for right in operands]
            products = operands
        return [product.block for product in products]

    def regressors(self, x: Tensor) -> Tensor | None:
        """``(*batch, N, m)``: every product of one regressor from each factor that has any."""
        products = None
        for factor in self.factors:
            regressors = factor.regressors(x)
            if products is None:
                products = regressors
            elif regressors is not None:
                products = (products[..., :, None] * regressors[..., None, :]).flatten(-2)
        return products

    def loaded_blocks(self, span_of: Callable[[Factor], Span], x: Tensor) -> list[Block]:
        """The whole state-space form at the inputs ``x``: one copy of the blocks for each regressor, loaded by it."""
        blocks = self.blocks(span_of)
        if self.mixing is not None:
            blocks = self.mixing.blocks(blocks, x)
        regressors = self.regressors(x)
        if regressors is None:
            return blocks
        return [block for column in regressors.unbind(-1) for block in scale_loading(blocks, column)]

    def covariance(self, x1: Tensor, x2: Tensor, paired: bool) -> Tensor:
        """The closed form, as for a factor."""
        covariance = x1.new_ones((), dtype=torch.float64)
        for factor in self.factors:
            covariance = covariance * factor.covariance(x1, x2, paired)
        for scale in self.scales:
            covariance = covariance * (scale if paired else scale[..., None])
        if self.mixing is not None:
            covariance = covariance * self.mixing.covariance(x1, x2, paired)
        return covariance
