"""What earlier releases saved. The files under `files/` were written by those releases, and are never written again."""

import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import gpytorch_sts as sts
from tests.saving import specimens

pytestmark = pytest.mark.filterwarnings("ignore:This kernel uses dense")
every_format = pytest.mark.parametrize(
    "folder", sorted((Path(__file__).parent / "files").iterdir()), ids=lambda path: path.name
)


def opened(folder, kind, name):
    """The saved object, and what it answered in the release that saved it."""
    saved, answers = pickle.loads((folder / f"{kind}.pickle").read_bytes())[name]
    return pickle.loads(saved), answers


def assert_same(found, expected, tolerance):
    assert list(found) == list(expected)
    for name, value in expected.items():
        scale = np.abs(value[np.isfinite(value)]).max(initial=0)
        own = max(tolerance, 1e-5) if value.dtype == np.float32 else tolerance
        np.testing.assert_allclose(found[name], value, rtol=0, atol=own * scale, err_msg=name)


@every_format
@pytest.mark.parametrize("name", specimens.MODELS)
def test_a_pickled_model_answers_as_it_did_and_can_be_saved_again_and_trained(folder, name):
    model, answers = opened(folder, "models", name)
    assert_same(specimens.answers_of_model(model), answers, 1e-8)
    assert_same(specimens.answers_of_model(pickle.loads(pickle.dumps(model))), answers, 1e-8)
    with pytest.warns(UserWarning, match="not converged"):
        result = sts.fit(model, restarts=1, max_iter=3)
    assert np.sum(np.asarray(result.log_likelihood)) > answers["log-likelihood"].sum()


@every_format
@pytest.mark.parametrize("name", specimens.MODELS)
def test_a_state_dict_loads_into_a_new_model(folder, name):
    model = specimens.MODELS[name]()
    model.load_state_dict(torch.load(folder / "state_dicts.pt", weights_only=True)[name])
    assert_same(specimens.answers_of_model(model), opened(folder, "models", name)[1], 1e-8)


@every_format
@pytest.mark.parametrize("name", specimens.FITS)
def test_a_pickled_fit_result_answers_as_it_did(folder, name):
    result, answers = opened(folder, "fits", name)
    for own in (result, pickle.loads(pickle.dumps(result))):
        assert_same(specimens.answers_of_fit(own), answers, 1e-5)  # standard errors come from finite differences
        assert "likelihood.noise" in own.summary(standard_errors=True)


@every_format
@pytest.mark.parametrize("name", specimens.FORECASTS)
def test_a_pickled_forecast_answers_as_it_did(folder, name):
    result, answers = opened(folder, "forecasts", name)
    for own in (result, pickle.loads(pickle.dumps(result))):
        assert_same(specimens.answers_of_forecast(own), answers, 1e-7)
        assert "observations" in own.summary()
    assert all(ax.has_data() for ax in (result.plot(), *result.plot_components(), *result.plot_diagnostics()))
    plt.close("all")
