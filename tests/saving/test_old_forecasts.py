"""Forecasts that an earlier release saved, and the methods that came after it."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from tests.saving import specimens

SAVED = pickle.loads((Path(specimens.__file__).parent / "files" / "format_1" / "forecasts.pickle").read_bytes())


@pytest.mark.parametrize("name", SAVED)
def test_a_forecast_of_the_first_release_has_the_new_methods(name):
    result = pickle.loads(SAVED[name][0])
    tail = 0.5 - result.level / 200
    np.testing.assert_allclose(result.quantiles([0.5, tail, 1 - tail]), result.to_frame(), rtol=1e-8)
    spread = (result.upper - result.lower).max()
    np.testing.assert_allclose(result.samples(2000).mean(axis=1), result.expected, atol=0.05 * spread)
    assert result.fitted().notna().all() and (result.fitted() - result.history).abs().max() < spread
    # A value that is just as forecast changes the later forecasts little.
    later = result.update(result.mean[:1], len(result.mean) - 1)
    np.testing.assert_allclose(later.mean, result.mean[1:], atol=0.05 * spread)
