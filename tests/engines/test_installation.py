"""The compiled engine in other processes, and where it cannot be had."""

import multiprocessing
import os
import subprocess
import sys
from unittest import mock

import numba
import pytest
import torch

import gpytorch_sts as sts
from gpytorch_sts.engines.sequential import compiler
from tests.tools import close


def likelihoods(_=None):
    generator = torch.Generator().manual_seed(0)
    model = sts.StructuralGP(torch.arange(2000.0), torch.randn(16, 2000, generator=generator), sts.SmoothTrendKernel())
    return model.log_likelihood().tolist()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_threads_follow_torch_and_forked_workers_do_not_hang():
    alone = likelihoods()
    with mock.patch("torch.get_num_threads", return_value=3):
        with mock.patch.object(compiler, "ThreadPoolExecutor", wraps=compiler.ThreadPoolExecutor) as pool:
            assert likelihoods() == alone
        pool.assert_called_once_with(3)
        loader = torch.utils.data.DataLoader(
            [0, 1], num_workers=2, collate_fn=likelihoods, multiprocessing_context="fork", timeout=120
        )
        assert list(loader) == [alone, alone]


def test_code_is_compiled_where_no_cache_can_be_written():
    def fill(first, stop, out):
        for k in range(first, stop):
            out[k] = k

    out = torch.zeros(3).numpy()
    with mock.patch.object(numba.core.caching.CacheImpl, "_locator_classes", []):
        compiler.over_series(fill)(3, 1, [], out)
    assert out.tolist() == [0, 1, 2]


def test_without_numba_the_scan_engine_takes_over_and_says_so():
    code = "import sys; sys.modules['numba'] = None; import gpytorch_sts as sts; "
    code += (
        "print(sts.fit(sts.StructuralGP(*sts.datasets.nile(), sts.LocalLevelKernel(), diffuse=True)).log_likelihood)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    close(float(result.stdout), -633.46456, 1e-7)
    assert "'scan' engine" in result.stderr


@pytest.mark.skipif(not os.getenv("NUMBA_BOUNDSCHECK"), reason="runs with scripts/test.sh --bounds")
def test_the_bounds_checks_cover_the_lanes():
    from gpytorch_sts.engines.sequential.lanes import load, total

    with pytest.raises(IndexError):
        numba.njit(lambda matrix: total(load(matrix, 0, 4)))(torch.zeros(2, 6).numpy())
