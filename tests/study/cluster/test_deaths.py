"""A case that kills its worker fails alone, on workers that listen on the loopback address."""

import logging
import os
import subprocess
import sys

import dask
import pytest
from distributed import Client, LocalCluster

import cosim
from cosim.study.cluster import deaths

LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}


def deadly(log):
    """Case 0 always kills its worker, and case 2 asks Python to exit."""

    def scenario(k: int = 1):
        def advance(self, duration, inputs):
            if k == 0:
                with open(log, "a") as file:
                    file.write("x")
                os._exit(1)
            if k == 2:
                sys.exit("no licence")

        plant = type("Plant", (), {"advance": advance, "outputs": lambda self: {"x": 0.0}})()
        model = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
        return cosim.Scenario(plant, cosim.MPC(model, lambda v: v.u**2, period=1, horizon=2, solver="sqp"), until=1)

    return scenario


def check(tmp_path, **options):
    summary = cosim.sweep(deadly(tmp_path / "log"), {"k": range(5)}, out=tmp_path / "out", **options).sel(seed=0)
    assert summary.status.values.tolist() == ["failed", "complete", "failed", "complete", "complete"]
    assert "killed its worker" in summary.message[0].item()
    assert "no licence" in summary.message[2].item()
    assert (tmp_path / "log").read_text() == "xx"


@pytest.mark.parametrize(
    ("workers", "allowed"), [(1, 0), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(2, 0), (1, 1000)])]
)
def test_only_the_deadly_case_fails(tmp_path, workers, allowed):
    with dask.config.set({"distributed.scheduler.allowed-failures": allowed}):
        check(tmp_path, workers=workers)


@pytest.mark.slow
@pytest.mark.parametrize("by_address", [False, True])
def test_only_the_deadly_case_fails_on_a_users_cluster_with_threads(tmp_path, by_address):
    with (
        LocalCluster(n_workers=1, threads_per_worker=3, scheduler_kwargs={"allowed_failures": 1}, **LOCAL) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        check(tmp_path, scheduler=cluster.scheduler_address if by_address else client)


@pytest.mark.slow
def test_a_cluster_that_does_not_replace_its_last_worker_ends_the_sweep(tmp_path, monkeypatch):
    monkeypatch.setattr(deaths, "PATIENCE", 0.5)
    with LocalCluster(n_workers=0, **LOCAL) as cluster, Client(cluster, set_as_default=False) as client:
        command = [sys.executable, "-m", "dask", "worker", cluster.scheduler_address, "--no-nanny", "--nthreads", "1"]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as worker:
            try:
                with pytest.raises(OSError, match=r"no workers left. They died while running \{'k': 0\} with seed 0\."):
                    check(tmp_path, scheduler=client)
            finally:
                worker.kill()
