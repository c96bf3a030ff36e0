import matplotlib
import pytest
import torch
from hypothesis import settings

import gpytorch_sts as sts

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
torch.set_default_dtype(torch.float64)
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded_float64():
    torch.manual_seed(0)
    yield
    torch.set_default_dtype(torch.float64)


@pytest.fixture(params=["sequential", "scan"])
def engine(request):
    with sts.settings.engine(request.param):
        yield request.param
