"""The scripts, at small sizes."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import million
import nile
import paper
import pytest
import torch
from bench import steps

from tests.tools import close

SCRIPTS = Path(__file__).parents[1] / "scripts"


def test_the_smoother_agrees_with_dense_regression_on_the_nile(tmp_path, capsys):
    assert max(nile.run(tmp_path / "nile.png")) < 1e-8
    assert "798.367 ± 143.527" in capsys.readouterr().out and (tmp_path / "nile.png").exists()


def test_a_long_smooth_trend_agrees_with_statsmodels():
    *errors, _ = million.run(20_000).values()
    assert max(errors) < 1e-5


@pytest.mark.parametrize("data_set", [0, 1])
@pytest.mark.parametrize("table", paper.TABLES.values(), ids=paper.TABLES)
def test_fits_reach_the_likelihood_of_the_truth_on_the_papers_experiments(table, data_set):
    assert paper.experiment(table, table.true[data_set], seeds=100, restarts=None)[1] >= 98


@pytest.mark.parametrize("name", ["trend", "seasonal", "cosines", "smooth", "small"])
def test_the_benchmark_compares_like_with_like(name, monkeypatch):
    monkeypatch.setattr(steps, "N", 2000)
    race = steps.RACES[name][1]()
    for peer in race.peers.values():
        close(torch.tensor(race.ours()), torch.tensor(peer()), 1e-7)


def test_two_processes_give_the_loss_and_gradients_of_one(tmp_path, capfd):
    def start(name, **variables):
        command = [
            sys.executable,
            SCRIPTS / "train.py",
            "--series=6",
            "--length=900",
            "--steps=2",
            f"--save={tmp_path / name}",
        ]
        return subprocess.Popen(command, env={**os.environ, "OMP_NUM_THREADS": "1", **variables})

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    group = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": loopback}
    processes = [start("one"), start("two", RANK="0", **group), start("two", RANK="1", **group)]
    try:
        assert [process.wait(300) for process in processes] == [0, 0, 0]
    finally:
        for process in processes:
            process.kill()
    alone, together = (line for line in capfd.readouterr().out.splitlines() if "loss" in line)
    assert alone == together
    one, two = (torch.load(tmp_path / name, weights_only=True)["gradients"] for name in ("one", "two"))
    for name in one:
        close(two[name], one[name], 1e-9)
