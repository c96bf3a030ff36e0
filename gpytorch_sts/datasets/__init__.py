"""Three small public-domain series. Each function returns ``times, values`` as float64 tensors, with times in years."""

from importlib import resources

import numpy as np
import torch
from torch import Tensor

__all__ = ["co2", "nile", "sunspots"]

_DAYS_A_YEAR = 365.25


def _load(name: str) -> tuple[Tensor, Tensor]:
    lines = resources.files(__name__).joinpath(f"{name}.csv").read_text(encoding="utf-8").splitlines()
    times, values = np.loadtxt(lines, delimiter=",", unpack=True)
    return torch.tensor(times), torch.tensor(values)


def nile() -> tuple[Tensor, Tensor]:
    """The yearly flow of the Nile at Aswan, from 1871 to 1970.

    From G. W. Cobb, "The problem of the Nile", Biometrika 65 (1978), by way of statsmodels.

    Returns:
        The years and the flows in 10⁸ m³, as two float64 tensors `(100,)`.

    Example:
        ```python
        import gpytorch_sts as sts

        years, flow = sts.datasets.nile()
        print(years[0], flow.mean())
        ```
    """
    return _load("nile")


def co2() -> tuple[Tensor, Tensor]:
    """Weekly CO2 in the air at Mauna Loa, from March 1958 to December 2001.

    From C. D. Keeling and T. P. Whorf, Scripps Institution of Oceanography, as published by the Carbon Dioxide
    Information Analysis Center (2004), by way of statsmodels.

    Returns:
        The times, in years of 365.25 days, and the concentrations in ppm, as two float64 tensors `(2284,)`. The
        concentration is NaN in 59 weeks.

    Example:
        ```python
        import gpytorch_sts as sts

        years, ppm = sts.datasets.co2()
        print(years[-1], ppm[-1], ppm.isnan().sum())
        ```
    """
    days_since_1970, values = _load("co2")
    return 1970 + days_since_1970 / _DAYS_A_YEAR, values


def sunspots() -> tuple[Tensor, Tensor]:
    """The yearly sunspot number, from 1700 to 2008.

    From the US National Geophysical Data Center, by way of statsmodels.

    Returns:
        The years and the numbers, as two float64 tensors `(309,)`.

    Example:
        ```python
        import gpytorch_sts as sts

        years, spots = sts.datasets.sunspots()
        print(years[spots.argmax()])
        ```
    """
    return _load("sunspots")
