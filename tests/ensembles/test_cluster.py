"""The same bits on a Dask cluster, which these tests start themselves on 127.0.0.1."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import distributed
import pytest
from simulation.stochastic.chance_tools import sir

import episteer as es
from episteer import progress
from episteer.language.fragments import parse_measure
from episteer.simulation import cluster as dispatch
from episteer.simulation.stochastic import simulate
from episteer.simulation.stochastic.measure import measure_draws


class Cluster:
    def __init__(self, folder):
        self._folder, self.processes = folder, []

    def start(self, *arguments):
        command = [sys.executable, Path(__file__).with_name("cluster_node.py"), *arguments]
        environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(self._folder)}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self.processes.append(subprocess.Popen(command, env=environment, text=True, **pipes))
        address = self.processes[-1].stdout.readline().strip()
        assert address.startswith("tcp://127.0.0.1:")
        return address

    def stop(self):
        for process in self.processes:
            with process:
                process.kill()


def swept(**options):
    vary = {"beta": (0.1, 1), "u": (0, 1)}
    return es.sweep(sir(), vary, runs=8000, measure=["peak(I)", "final(R)"], **options)


def assert_same(found, expected):
    assert found.to_dict() == expected.to_dict()
    assert found.to_pandas().equals(expected.to_pandas())


def once_begun(action):
    """Do `action` when a third of the work is done."""
    return progress.watching(lambda stage, share: (share or 0) > 1 / 3 and action())


# One test, since starting a cluster takes longer than all that is done on it.
@pytest.mark.slow
def test_a_cluster_gives_the_local_results_whatever_happens_to_it(tmp_path, monkeypatch):
    cluster, local = Cluster(tmp_path), swept()
    try:
        address = cluster.start()
        workers = [cluster.start(address), cluster.start(address)]
        assert_same(swept(scheduler=address), local)
        with distributed.Client(address, set_as_default=False) as client:
            check_runs_with_chance(client, monkeypatch)
            done = client.run(lambda dask_worker: dask_worker.state.executed_count)
            assert all(done[worker] > 0 for worker in workers)

        with pytest.raises(es.ModelError, match="starts at"):
            es.sweep(sir(), {"I0": [1, 1.5, 2]}, method="exact", scheduler=address)

        with once_begun(cluster.processes[1].kill):
            assert_same(swept(scheduler=address), local)
        assert cluster.processes[1].wait(10) != 0

        out = tmp_path / "runs.parquet"
        monkeypatch.setattr(dispatch, "_CONNECT_SECONDS", 1)
        with pytest.raises(es.NumericalError, match="cluster"), once_begun(cluster.stop):
            swept(scheduler=address, out=out)
        assert 0 < len(list(out.glob("part-*"))) < 32
        assert_same(swept(out=out), local)
    finally:
        cluster.stop()


def check_runs_with_chance(client, monkeypatch):
    def drawn(**options):
        return es.simulate(sir(), method="exact", runs=300, seed=1, **options)

    assert_same(drawn(scheduler=client), drawn())
    with monkeypatch.context() as patch:
        patch.setattr(simulate, "MOST_NUMBERS_KEPT", 0)
        assert_same(drawn(scheduler=client), drawn())
    model, settings = sir(), {"method": "exact", "runs": 300, "seed": 1, "values": {"u": [0, 0.3]}}
    measures = [parse_measure(model, "final(R)")]
    here, there = (measure_draws(model, measures, scheduler=x, **settings) for x in (None, client))
    assert (here.values == there.values).all()
    assert (here.values[0, :, 0] == drawn()["R"][:, -1]).all()


@pytest.mark.parametrize("address", ["tpc://127.0.0.1:1", "127.0.0.1", "tcp://127.0.0.1:port"])
def test_a_malformed_address_is_refused_before_any_connection(address, monkeypatch):
    monkeypatch.setattr(distributed.Client, "__init__", lambda *_, **__: pytest.fail("connected"))
    with pytest.raises(es.UsageError, match="such as tcp://HOST:8786"):
        swept(scheduler=address)


def test_a_scheduler_that_does_not_answer_is_reported(monkeypatch):
    monkeypatch.setattr(dispatch, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(es.UsageError, match="cannot reach a scheduler"):
            swept(scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
