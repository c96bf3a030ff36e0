"""What earlier releases saved. The files under `files/` were written by those releases, and are never written again."""

import functools
import io
import pickle
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import gpytorch_sts as sts
from tests.saving import specimens

pytestmark = pytest.mark.filterwarnings("ignore:This kernel uses dense")
FOLDERS = sorted((Path(__file__).parent / "files").iterdir())


@functools.cache
def contents(folder, kind):
    return pickle.loads(specimens.read(folder / f"{kind}.pickle"))


def every_saved(kind):
    """Each format has the specimens that its release could make."""
    cases = [(folder, name) for folder in FOLDERS for name in contents(folder, kind)]
    return pytest.mark.parametrize(("folder", "name"), cases, ids=lambda value: getattr(value, "name", value))


def opened(folder, kind, name):
    """The saved object, and what it answered in the release that saved it."""
    saved, answers = contents(folder, kind)[name]
    return pickle.loads(saved), answers


def assert_same(found, expected, tolerance, first_state_tolerance=None):
    assert list(found) == list(expected)
    for name, value in expected.items():
        scale = np.abs(value[np.isfinite(value)]).max(initial=0)
        own = max(tolerance, 1e-5) if value.dtype == np.float32 else tolerance
        if name == "states" and first_state_tolerance:
            np.testing.assert_allclose(found[name][0], value[0], rtol=0, atol=first_state_tolerance * scale)
            np.testing.assert_allclose(found[name][1:], value[1:], rtol=0, atol=own * scale)
            continue
        np.testing.assert_allclose(found[name], value, rtol=0, atol=own * scale, err_msg=name)


@every_saved("models")
def test_a_pickled_model_answers_as_it_did_and_can_be_saved_again_and_trained(folder, name):
    model, answers = opened(folder, "models", name)
    assert_same(specimens.answers_of_model(model), answers, 1e-8)
    assert_same(specimens.answers_of_model(pickle.loads(pickle.dumps(model))), answers, 1e-8)
    with pytest.warns(UserWarning, match="not converged"):
        result = sts.fit(model, restarts=1, max_iter=3)
    assert np.sum(np.asarray(result.log_likelihood)) > answers["log-likelihood"].sum()


@every_saved("models")
def test_a_state_dict_loads_into_a_new_model(folder, name):
    model = specimens.MODELS[name]()
    file = io.BytesIO(specimens.read(folder / "state_dicts.pt"))
    model.load_state_dict(torch.load(file, weights_only=True)[name])
    assert_same(specimens.answers_of_model(model), opened(folder, "models", name)[1], 1e-8)


@every_saved("fits")
def test_a_pickled_fit_result_answers_as_it_did(folder, name):
    result, answers = opened(folder, "fits", name)
    for own in (result, pickle.loads(pickle.dumps(result))):
        assert_same(specimens.answers_of_fit(own), answers, 1e-5)  # standard errors come from finite differences
        of_likelihood = "likelihood.dispersion" if name == "counts" else "likelihood.noise"
        assert of_likelihood in own.summary(standard_errors=True)


@every_saved("forecasts")
def test_a_pickled_forecast_answers_as_it_did(folder, name):
    result, answers = opened(folder, "forecasts", name)
    for own in (result, pickle.loads(pickle.dumps(result))):
        # At the first time, the variance of a coefficient is what is left of a prior 1e10 times as wide. The stored
        # values hold the rounding of that: they differ from those at all later times, which are the exact ones.
        assert_same(specimens.answers_of_forecast(own), answers, 1e-7, 1e-6 if "regressors" in name else None)
        assert "observations" in own.summary()
    assert all(ax.has_data() for ax in (result.plot(), *result.plot_components(), *result.plot_diagnostics()))
    plt.close("all")


def names_in(saved):
    """The package's classes and functions that a pickle imports."""
    names = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("gpytorch_sts"):
                names.add(name)
            return super().find_class(module, name)

    Noting(io.BytesIO(saved)).load()
    return names


@pytest.mark.parametrize("kind", ["MODELS", "FITS", "FORECASTS"])
def test_new_pickles_name_hardly_any_internal_class(kind):
    named = set().union(*(names_in(pickle.dumps(build())) for build in getattr(specimens, kind).values()))
    assert list(contents(FOLDERS[-1], kind.lower())) == list(getattr(specimens, kind))
    assert named - set(sts.__all__) <= {"SumKernel", "ProductKernel"}


def test_a_later_format_is_refused_with_the_remedy():
    with mock.patch("gpytorch_sts.foundation.saving.FORMAT", 99):
        saved = pickle.dumps(sts.LocalLevelKernel())
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        pickle.loads(saved)
