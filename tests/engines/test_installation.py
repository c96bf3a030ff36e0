"""The compiled engine in other processes, and where it cannot be had."""

import multiprocessing
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numba
import pytest
import torch

import gpytorch_sts as sts
from gpytorch_sts.engines import sequential
from gpytorch_sts.engines.sequential.machine import compiler
from gpytorch_sts.engines.sequential.machine.arguments import Blueprint, Scratch
from gpytorch_sts.engines.sequential.machine.views import strips
from tests.tools import close


def likelihoods(_=None):
    generator = torch.Generator().manual_seed(0)
    y = torch.randn(96, 10_000, generator=generator)  # enough work for three threads
    model = sts.StructuralGP(torch.arange(10_000.0), y, sts.SmoothTrendKernel())
    return model.log_likelihood().tolist()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_threads_follow_torch_and_forked_workers_do_not_hang():
    alone = likelihoods()
    with mock.patch("torch.get_num_threads", return_value=3):
        with mock.patch.object(compiler, "ThreadPoolExecutor", wraps=compiler.ThreadPoolExecutor) as pool:
            assert likelihoods() == alone
        assert {call.args for call in pool.call_args_list} == {(2,)}  # the caller is the third thread
        loader = torch.utils.data.DataLoader(
            [0, 1], num_workers=2, collate_fn=likelihoods, multiprocessing_context="fork", timeout=120
        )
        assert list(loader) == [alone, alone]


def scratch():
    return [Scratch(Blueprint((torch.zeros(1).numpy(),), []))]


def fill(group, work, out):
    out[group] = group


def test_code_is_compiled_where_no_cache_can_be_written():
    out = torch.zeros(3).numpy()
    with mock.patch.object(numba.core.caching.CacheImpl, "_locator_classes", []):
        compiler.Loop(fill)(3, scratch(), out)
    assert out.tolist() == [0, 1, 2]


def test_a_change_to_any_file_of_the_engine_gives_the_machine_code_another_name(tmp_path):
    engine = Path(sequential.__file__).parent
    copy = shutil.copytree(engine, tmp_path / "copy", ignore=shutil.ignore_patterns("__pycache__"))
    digests = [compiler.source_digest(copy)]
    for path in copy.rglob("*.py"):
        path.write_bytes(path.read_bytes() + b"\n")
        digests.append(compiler.source_digest(copy))
    assert len(set(digests)) == len(digests) > 20

    with mock.patch.object(numba.config, "CACHE_DIR", str(tmp_path / "cache")):
        compiler.Loop(fill)(1, scratch(), torch.zeros(1).numpy())
    names = [path.name for path in (tmp_path / "cache").rglob("*.nb?")]
    assert names and all(digests[0] in name for name in names)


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
    def past_the_end(group, work, row):
        strips(row)[1] = 0.0

    with pytest.raises(IndexError):
        compiler.Loop(past_the_end)(1, scratch(), torch.zeros(12).numpy())
