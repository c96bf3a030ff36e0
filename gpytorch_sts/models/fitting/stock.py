"""Starting rules for modules that carry none: GPyTorch's kernels, likelihoods and means, and networks."""

import functools
import math

import torch
from gpytorch import kernels, likelihoods, means
from torch import Tensor
from torch.nn import Module

from ...kernels.base import StateSpaceKernel
from ...kernels.composite import ProductKernel
from ...kernels.parameters import Variance
from ...kernels.starts import rules
from ...kernels.starts.coordinates import Coordinate
from ...kernels.starts.scales import Scales, positive_or
from ...kernels.starts.site import Rule, Site
from ..means import InitialStateMean
from .interface import Data

_WEIGHT_UNIT = 0.1
"""The size of a network's weights, as torch initialises them."""
_USUAL_EXCESS_DEGREES = 3.0
"""Over GPyTorch's bound of 2. Five degrees of freedom give clearly heavy tails."""
_CARRY_UNITS = (kernels.ScaleKernel, kernels.LinearKernel, kernels.ConstantKernel, kernels.IndexKernel)


def rule_for(module: Module, attribute: str, data: Data) -> Rule:
    """The first rule that fits."""
    table: list[tuple[type, str, Rule]] = [
        (Module, "raw_noise", _noise),
        (Module, "raw_deg_free", _degrees_of_freedom),
        (likelihoods.BetaLikelihood, "raw_scale", _beta_scale),
        (Module, "raw_task_noises", rules.noise),
        (Module, "task_noise_covar_factor", lambda site: _factor(site, site.scales.change / 4)),
        (kernels.IndexKernel, "covar_factor", lambda site: _factor(site, site.scales.spread / 2)),
        (kernels.IndexKernel, "raw_var", lambda site: site.variance(site.scales.spread / 2, vector=True)),
        (kernels.CosineKernel, "raw_period_length", rules.half_period),
        (Module, "raw_period_length", rules.period),
        (kernels.PeriodicKernel, "raw_lengthscale", rules.one),
        (kernels.MaternKernel, "raw_lengthscale", functools.partial(_lengthscale, data)),
        (kernels.RBFKernel, "raw_lengthscale", functools.partial(_lengthscale, data)),
        (kernels.SpectralMixtureKernel, "raw_mixture_weights", _mixture_weights),
        (kernels.SpectralMixtureKernel, "raw_mixture_means", _mixture_means),
        (kernels.SpectralMixtureKernel, "raw_mixture_scales", _mixture_scales),
        (kernels.Kernel, "raw_outputscale", _outputscale),
        (kernels.Kernel, "raw_constant", rules.level),
        (kernels.Kernel, "raw_variance", rules.coefficient),
        (means.ConstantMean, "raw_constant", _constant_mean),
        (InitialStateMean, "initial_state", functools.partial(_initial_state, data)),
        (means.LinearMean, attribute, _linear_mean),
        (kernels.Kernel, attribute, rules.unknown),
    ]
    for cls, name, rule in table:
        if isinstance(module, cls) and name == attribute:
            return rule
    return rules.unknown if hasattr(module, f"{attribute}_constraint") else _weights


def scales_within(module: Module, scales: Scales) -> dict[Module, Scales]:
    """The modules inside this one that start from other scales. In a product, one factor has the data's units."""
    if isinstance(module, ProductKernel | kernels.ProductKernel):
        able = [factor for factor in module.kernels if _can_carry_units(factor)]
        return dict.fromkeys(able[1:], scales.standardized)
    if isinstance(module, kernels.ScaleKernel) and not _has_free_variance(module):
        return {module.base_kernel: scales.standardized}
    if isinstance(module, kernels.MultitaskKernel):
        return {module.data_covar_module: scales.standardized}
    if isinstance(module, means.MultitaskMean) and scales.several_outputs:
        return {mean: scales.output(index) for index, mean in enumerate(module.base_means)}
    return {}


def _has_free_variance(kernel: Module) -> bool:
    return any(
        isinstance(parameter, Variance) and getattr(module, parameter.raw_name).requires_grad
        for module in kernel.modules()
        if isinstance(module, StateSpaceKernel)
        for parameter in module.declared.values()
    )


def _can_carry_units(kernel: Module) -> bool:
    return _has_free_variance(kernel) or any(isinstance(module, _CARRY_UNITS) for module in kernel.modules())


# Likelihoods and kernels


def _noise(site: Site) -> Coordinate:
    """A noise that several outputs share must suit the smallest of them."""
    scales = site.scales
    is_shared = scales.several_outputs and site.raw.dim() < scales.change.dim()
    return rules.noise(site, scales.change.amin(-2)) if is_shared else rules.noise(site)


def _degrees_of_freedom(site: Site) -> Coordinate:
    """Of Student's t, above their bound. Gross outliers take them right to it, as a variance can go to zero."""
    return site.variance(torch.full((1,), _USUAL_EXCESS_DEGREES, device="cpu"))


def _beta_scale(site: Site) -> Coordinate:
    """The logit of a proportion near p has a variance of about 1 / (scale · p (1 − p)). That starts like a noise."""
    p = site.scales.centre.sigmoid()
    return site.positive(2 / (site.scales.change * p * (1 - p)))


def _factor(site: Site, variance: Tensor) -> Coordinate:
    """The factor ``(*batch, T, rank)`` of a covariance. Equal columns would stay equal, so they start as cosines."""
    outputs, rank = site.raw.shape[-2:]
    rows = torch.arange(outputs, dtype=torch.float64, device=site.raw.device)[:, None]
    columns = torch.arange(rank, dtype=torch.float64, device=site.raw.device)
    unit = site.shaped(variance / rank).sqrt()
    usual = unit * torch.cos(math.pi * (rows + 0.5) * columns / outputs)
    return Coordinate(usual=usual, unit=unit, scatter=0.5, vector=True)


def _outputscale(site: Site) -> Coordinate:
    scales = site.scales.standardized if _has_free_variance(site.module) else site.scales
    return site.variance(scales.spread)


def _lengthscale(data: Data, site: Site) -> Coordinate:
    """A time, if the kernel is on the time. Otherwise it is the deviation of the columns that the kernel reads."""
    if data.process is not None:
        return rules.time(site)

    def proposal(attempt: int) -> Tensor | None:
        """The model may transform its inputs unseen, so one start has GPyTorch's own default."""
        return torch.zeros_like(site.raw) if attempt == 1 else None

    columns = range(data.x.shape[-1])
    if site.module.active_dims is not None:
        columns = site.module.active_dims.flatten().tolist()
    if list(columns) == [0] or max(columns) >= data.x.shape[-1]:
        return site.positive(site.scales.memory, proposal=proposal)
    deviations = positive_or(data.x.double().cpu()[..., columns].std(-2), 1.0)
    if site.raw.shape[-1] != len(columns):
        deviations = deviations.norm(dim=-1, keepdim=True)
    return site.positive(deviations, proposal=proposal)


def _mixture_weights(site: Site) -> Coordinate:
    return site.variance(site.scales.spread / site.module.num_mixtures, vector=True)


def _mixture_means(site: Site) -> Coordinate:
    """Frequencies ``(*batch, Q, 1, D)``, each from a peak of its own."""
    if site.raw.shape[-1] > 1:
        return rules.unknown(site)
    peaks = [site.next_peak() for _ in range(site.module.num_mixtures)]

    def periods(attempt: int) -> Tensor:
        return torch.stack([rules.peak_period(site, peak, attempt) for peak in peaks], -2)

    unit = site.shaped((periods(0) / site.scales.span[..., None]).clamp_max(1) / 4)
    return site.positive(
        1 / periods(0), unit=unit, scatter=0.0, proposal=lambda n: site.raw_of(1 / periods(n)), many_optima=True
    )


def _mixture_scales(site: Site) -> Coordinate:
    if site.raw.shape[-1] > 1:
        return rules.unknown(site)
    return site.positive(1 / (2 * math.pi * site.scales.memory))


# Means and networks


def _constant_mean(site: Site) -> Coordinate:
    if site.constraint is not None:
        return rules.unknown(site)
    return Coordinate(usual=site.shaped(site.scales.centre), unit=site.shaped(site.scales.spread).sqrt())


def _initial_state(data: Data, site: Site) -> Coordinate:
    """A unit of each state moves the mean by about the level of the data."""
    power = site.module.design(data.x).detach().cpu().square().mean(-2)
    unit = site.shaped(site.scales.level / positive_or(power, 1.0)).sqrt()
    return Coordinate(usual=torch.zeros_like(site.raw), unit=unit)


def _linear_mean(site: Site) -> Coordinate:
    return Coordinate(usual=torch.zeros_like(site.raw), unit=site.shaped(site.scales.level).sqrt())


def _weights(site: Site) -> Coordinate:
    return Coordinate(usual=torch.zeros_like(site.raw), unit=_WEIGHT_UNIT)
