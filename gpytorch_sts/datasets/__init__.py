"""Three small public-domain series. Each function returns ``times, values`` as float64 tensors, with times in years."""

from importlib import resources

import numpy as np
import torch
from torch import Tensor

__all__ = ["co2", "nile", "sunspots"]


def _load(name: str) -> tuple[Tensor, Tensor]:
    lines = resources.files(__name__).joinpath(f"{name}.csv").read_text(encoding="utf-8").splitlines()
    times, values = np.loadtxt(lines, delimiter=",", unpack=True)
    return torch.tensor(times), torch.tensor(values)


def nile() -> tuple[Tensor, Tensor]:
    """The yearly flow of the Nile at Aswan, 1871–1970, in 10⁸ m³.

    From G. W. Cobb, "The problem of the Nile", Biometrika 65 (1978), by way of statsmodels.
    """
    return _load("nile")


def co2() -> tuple[Tensor, Tensor]:
    """Weekly CO2 in the air at Mauna Loa, March 1958 to December 2001, in ppm; NaN in 59 weeks.

    A year is 365.25 days. From C. D. Keeling and T. P. Whorf, Scripps Institution of Oceanography, as published by the
    Carbon Dioxide Information Analysis Center (2004), by way of statsmodels.
    """
    days, values = _load("co2")
    return 1970 + days / 365.25, values


def sunspots() -> tuple[Tensor, Tensor]:
    """The yearly sunspot number, 1700–2008.

    From the US National Geophysical Data Center, by way of statsmodels.
    """
    return _load("sunspots")
