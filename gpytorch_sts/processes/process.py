"""A kernel's mathematics with the present values of its parameters: a sum of scaled products of components."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..foundation.tensors import broadcast
from .component import Component, frozen
from .forms.static import Unit
from .mixing import Mixing
from .term import Factor, Term
from .timeline import Timeline, Timelines


class Process(NamedTuple):
    """A zero-mean Gaussian process over the rows of ``x (*batch, N, D)``. Every method returns a new one."""

    terms: tuple[Term, ...]
    diffuse: bool = False
    """Whether the terms that allow it start from a flat prior."""
    timelines: Timelines | None = None
    """Where the order of the observed times is kept between calls. No result depends on it."""
    largest_ordinary_noise: float | None = None
    """Larger noises say next to nothing, and do not set the units of the flat states. This only saves digits."""

    @classmethod
    def of(cls, component: Component, columns: tuple[int, ...], parameters: dict[str, Tensor], name: str) -> "Process":
        """One component on these input columns, with these values ``(*batch, k)``."""
        return cls((Term((Factor(component, columns, parameters),), (), name),))

    # Structure

    @property
    def factors(self) -> list[Factor]:
        return [factor for term in self.terms for factor in term.factors]

    @property
    def parts(self) -> list[str]:
        """The names in a decomposition."""
        return list(dict.fromkeys(term.part for term in self.terms))

    @property
    def has_flat(self) -> bool:
        return self.diffuse and any(term.flat for term in self.terms)

    @property
    def time_columns(self) -> list[int]:
        """The columns of ``x`` that hold the time. If there are several, they are equal."""
        return sorted({factor.columns[0] for factor in self.factors if factor.component.timed})

    def times(self, x: Tensor) -> Tensor:
        """``(*batch, N)``. A process of regressors alone has every point at time zero."""
        columns = self.time_columns
        return x[..., columns[0]] if columns else x.new_zeros(x.shape[-2])

    def timeline(self, x: Tensor) -> Timeline:
        """Of inputs that are likely to come again."""
        times = self.times(x)
        return Timeline(times) if self.timelines is None else self.timelines.of(times)

    # Parameter values

    @property
    def tensors(self) -> list[Tensor]:
        """All parameter values and scales, each ``(*batch, k)``, in the order in which ``map`` visits them."""
        tensors: list[Tensor] = []
        for term in self.terms:
            for factor in term.factors:
                tensors += factor.parameters.values()
            tensors += term.scales
            if term.mixing is not None:
                tensors += term.mixing.tensors
        return tensors

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(*(tensor.shape[:-1] for tensor in self.tensors))

    def map(self, function: Callable[[Tensor], Any]) -> "Process":
        """The process with ``function`` applied to each of its ``tensors``."""
        terms = []
        for term in self.terms:
            factors = tuple(
                Factor(component, columns, {name: function(value) for name, value in parameters.items()})
                for component, columns, parameters in term.factors
            )
            scales = tuple(map(function, term.scales))
            mixing = None if term.mixing is None else term.mixing.map(function)
            terms.append(Term(factors, scales, term.part, mixing))
        return self._replace(terms=tuple(terms))

    def with_tensors(self, tensors: Iterable[Tensor]) -> "Process":
        """The process with these in the place of its ``tensors``."""
        remaining = iter(tensors)
        return self.map(lambda _: next(remaining))

    def with_parameters(self, values: Mapping[str, Tensor]) -> "Process":
        """The process with other values ``(*batch, k)``, named like ``"trend.level_variance"``."""
        unused = set(values)

        def replaced(part: str, factor: Factor) -> Factor:
            keys = {name: f"{part}.{name}" for name in factor.parameters}
            unused.difference_update(keys.values())
            parameters = {name: values.get(keys[name], old) for name, old in factor.parameters.items()}
            return factor._replace(parameters=parameters)

        result = self._map_factors(replaced)
        if unused:
            raise KeyError(f"The process has no parameter named {min(unused)!r}.")
        return result

    def _map_factors(self, function: Callable[[str, Factor], Factor]) -> "Process":
        terms = [term._replace(factors=tuple(function(term.part, f) for f in term.factors)) for term in self.terms]
        return self._replace(terms=tuple(terms))

    def frozen(self) -> "Process":
        """A copy that no later change to the kernel or its tensors reaches."""
        stand_ins = self._map_factors(lambda _, factor: factor._replace(component=frozen(factor.component)))
        return stand_ins.map(torch.clone)

    def fingerprint(self) -> list[Any]:
        """All that the distribution depends on, in a form that a snapshot can hold."""
        fingerprint: list[Any] = [self.diffuse, self.tensors]
        fingerprint += [(term.part, len(term.factors), len(term.scales)) for term in self.terms]
        fingerprint += [term.mixing and (term.mixing.column, term.mixing.owners) for term in self.terms]
        for component, columns, _ in self.factors:
            saved = [getattr(component, name) for name in component.saved]  # these may be attributes of the class
            fingerprint += [type(component), columns, saved, component.readable_attributes()]
        return fingerprint

    # Algebra

    def scaled(self, scale: Tensor) -> "Process":
        """The process with its covariance multiplied by ``scale (*batch, 1)``."""
        return self._replace(terms=tuple(term._replace(scales=(*term.scales, scale)) for term in self.terms))

    def plus(self, other: "Process") -> "Process":
        """The sum with an independent process. Where a name of its parts is taken, it gets a number."""
        taken = set(self.parts)
        names = {}
        for part in other.parts:
            candidates = [part, *(f"{part}_{number}" for number in range(2, len(taken) + 2))]
            names[part] = next(candidate for candidate in candidates if candidate not in taken)
            taken.add(names[part])
        renamed = [term._replace(part=names[term.part]) for term in other.terms]
        return Process((*self.terms, *renamed), self.diffuse, self.timelines or other.timelines)

    def multiplied(self, other: "Process") -> "Process":
        """The process whose covariance is the product of the two, with the sums multiplied out."""
        name = f"{'+'.join(self.parts)}*{'+'.join(other.parts)}"
        if self.mixings and other.mixings:
            raise _mixed_twice()
        terms = [
            Term(
                _without_units(left.factors + right.factors),
                left.scales + right.scales,
                name,
                left.mixing or right.mixing,
            )
            for left in self.terms
            for right in other.terms
        ]
        return Process(tuple(terms), self.diffuse, self.timelines or other.timelines)

    def named(self, name: str) -> "Process":
        """The process as a single part."""
        return self._replace(terms=tuple(term._replace(part=name) for term in self.terms))

    def shifted(self, columns: int) -> "Process":
        """The process on inputs that have this many more columns in front."""
        moved = self._map_factors(lambda _, factor: factor._replace(columns=tuple(c + columns for c in factor.columns)))
        return moved._map_mixings(lambda mixing: mixing and mixing._replace(column=mixing.column + columns))

    # Several outputs

    @property
    def mixings(self) -> list[Mixing]:
        return [term.mixing for term in self.terms if term.mixing is not None]

    @property
    def outputs(self) -> int:
        """How many outputs the rows may name."""
        return self.mixings[0].outputs if self.mixings else 1

    def mixed(self, mixing: Mixing) -> "Process":
        """The process of several outputs, in which each term reaches them through ``mixing``."""
        if self.mixings:
            raise _mixed_twice()
        return self._map_mixings(lambda _: mixing)

    def with_combinations(self, weights: Tensor) -> "Process":
        """With further outputs after the present ones: ``weights (*batch, V, T)`` times the first T outputs."""
        seen_by_all = Mixing.shared(self.mixings[0].column, weights.new_ones(self.outputs))
        return self._map_mixings(lambda mixing: (mixing or seen_by_all).with_combinations(weights))

    def at_outputs(self, x: Tensor, index: Tensor) -> Tensor:
        """``x``, with its rows naming the outputs ``index (N or 1,)``."""
        rows = x.clone()
        for column in {mixing.column for mixing in self.mixings}:
            rows[..., column] = index
        return rows

    def _map_mixings(self, function: Callable[[Mixing | None], Mixing | None]) -> "Process":
        return self._replace(terms=tuple(term._replace(mixing=function(term.mixing)) for term in self.terms))

    # The closed form

    def require_proper(self) -> None:
        if self.has_flat:
            raise ValueError(
                "With diffuse=True the prior is flat, so it has no covariance matrix and no samples. Use the model's "
                "log_likelihood and predict, or set diffuse=False to look at the prior."
            )

    def covariance(self, x1: Tensor, x2: Tensor, paired: bool) -> Tensor:
        """The closed form in float64: ``(*batch, N, M)``, or ``(*batch, N)`` for ``paired`` rows."""
        self.require_proper()
        total = x1.new_zeros((), dtype=torch.float64)
        for term in self.terms:
            total = total + term.covariance(x1, x2, paired)
        return total


def _without_units(factors: tuple[Factor, ...]) -> tuple[Factor, ...]:
    return tuple(factor for factor in factors if not isinstance(factor.component, Unit)) or factors[:1]


def _mixed_twice() -> ValueError:
    return ValueError(
        "A kernel of several outputs cannot be multiplied by another such kernel, or be put inside one. Multiply the "
        "plain kernels first, and then say once how the outputs see their product."
    )
