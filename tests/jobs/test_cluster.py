"""Against a real Dask scheduler and worker processes, all on 127.0.0.1."""

import json
import logging
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from cellfree_gym.evaluation import evaluate
from cellfree_gym.jobs import tasks, workers

LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

KILLER = """
import os
import numpy as np
from cellfree_gym.base.seeds import policy_seed

class Killer:
    '''Kills one process, once: the first but `spared` that reaches seed 4.'''

    def __init__(self, process, spared, marker):
        self.process, self.spared, self.marker = process, spared, marker

    def reset(self, config, seed):
        self.rng = np.random.default_rng(seed)
        is_due = seed == policy_seed(4)
        if is_due and os.getpid() != self.spared and not os.path.exists(self.marker):
            open(self.marker, "w").close()
            os.kill(self.process or os.getpid(), 9)

    def act(self, observation):
        return self.rng.random(8)
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The address, and the processes: the scheduler and two workers."""
    folder = tmp_path_factory.mktemp("dask")
    file, processes = folder / "scheduler.json", []
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder)}

    def start(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, *LOCAL]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        processes.append(subprocess.Popen(command, cwd=folder, env=environment, **quiet))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", file)
        while not (file.exists() and file.read_text().endswith("}")):
            assert processes[0].poll() is None
            time.sleep(0.05)
        address = json.loads(file.read_text())["address"]
        for _ in range(2):
            start("worker", address, "--nthreads", "1", "--no-nanny")
        with workers.connect(address) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def killer(process):
    """From a module in the current folder, which the workers cannot import."""
    Path("killer.py").write_text(KILLER)
    marker = Path("killed").resolve()
    return f"killer:Killer:process={process},spared={os.getpid()},marker={marker}"


def test_a_cluster_from_start_to_end(cluster, tiny, workspace, monkeypatch, assert_same, caplog):
    address, (scheduler, *nodes) = cluster
    policies = {"pfs": "pfs", "mine": killer(0)}
    metrics = {"served": lambda infos: infos["service_rates"].mean(axis=0).sum()}
    results = evaluate(policies, range(8), config=tiny, cluster=address, metrics=metrics)
    assert results.values("mine", "served") == pytest.approx(results.throughputs("mine").sum(-1))
    assert sorted(node.poll() is None for node in nodes) == [False, True]
    assert_same(results, evaluate(policies, range(8), config=tiny))

    with monkeypatch.context() as patch:
        patch.setattr(tasks, "SIMULATOR_DIGEST", "of another release")
        with pytest.raises(ValueError, match="worker has another version"):
            evaluate(["pfs"], [0], config=tiny, cluster=address)

    Path("killed").unlink()
    policies = {"mine": killer(scheduler.pid)}
    monkeypatch.setattr(logging.getLogger("distributed.client"), "handlers", [caplog.handler])
    with pytest.raises(ConnectionError, match=f"lost the Dask scheduler at {address}"):
        evaluate(policies, range(8), config=tiny, cluster=address, out="out")
    assert "Traceback" not in caplog.text
    resumed = evaluate(policies, range(8), config=tiny, out="out")
    assert_same(resumed, evaluate(policies, range(8), config=tiny))


def test_a_local_worker_that_dies_is_reported(tiny, workspace):
    with pytest.raises(ChildProcessError, match="worker process died"):
        evaluate([killer(0)], range(6), config=tiny, jobs=2)


@pytest.mark.parametrize("address", ["foo://127.0.0.1:1", "tcp://127.0.0.1:port"])
def test_a_malformed_address_gets_one_line(compare, address):
    code, _, errors = compare("pfs", "--cluster", address)
    assert (code, errors.count("\n")) == (1, 1)
    assert "tcp://HOST:PORT" in errors


@pytest.mark.parametrize("accepts", [False, True])
def test_an_unreachable_scheduler_gets_one_line(compare, monkeypatch, accepts):
    monkeypatch.setattr(workers, "CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        if accepts:
            held.listen()
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        code, _, errors = compare("pfs", "--cluster", address)
    assert code == 1
    assert errors.startswith(f"error: no Dask scheduler answers at {address}")
    assert errors.count("\n") == 1
