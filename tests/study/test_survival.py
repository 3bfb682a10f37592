"""Studies that lose a worker, or their whole process, end as if nothing had happened."""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import distributed
import pandas as pd
import pytest

from jbeams.study import _executors
from tests.support import wait_for

STUDY = ("study", "selected", "--runs", "160", "--method", "map")


def runs(folder):
    return pd.read_csv(Path(folder, "runs.csv"), engine="pyarrow")


def batches(folder):
    return list(Path(folder).glob("batches/*.csv"))


@pytest.fixture
def undisturbed(command):
    assert command(*STUDY, "--out", "local")[0] == 0
    return runs("local")


@pytest.mark.integration
def test_a_killed_study_resumes(command, undisturbed):
    arguments = [sys.executable, "-m", "jbeams", *STUDY, "--out", "killed", "--no-report"]
    with subprocess.Popen(arguments, stderr=subprocess.DEVNULL) as process:
        wait_for(lambda: batches("killed"))
        process.kill()
    assert not Path("killed/summary.json").exists()

    assert "unfinished study" in command(*STUDY, "--out", "killed")[2]
    status, _, err = command(*STUDY, "--out", "killed", "--resume", "--set", "sim.mu=101")
    assert (status, "differs in sim" in err) == (2, True)
    assert command(*STUDY, "--out", "killed", "--resume")[0] == 0
    pd.testing.assert_frame_equal(runs("killed"), undisturbed, check_exact=True)
    assert not Path("killed/batches").exists()


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning:distributed")
@pytest.mark.integration
def test_a_cluster_that_loses_a_worker(command, undisturbed):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim, finished = min(client.run(os.getpid).values()), []

        def kill():
            wait_for(lambda: len(batches("cluster")) >= 2)
            os.kill(victim, signal.SIGKILL)
            finished.append(len(batches("cluster")))

        killer = threading.Thread(target=kill)
        killer.start()
        status, _, err = command(
            *STUDY, "--out", "cluster", "--scheduler", cluster.scheduler_address
        )
        killer.join()
    assert status == 0, err
    assert finished[0] < 32
    pd.testing.assert_frame_equal(runs("cluster"), undisturbed, check_exact=True)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning:distributed")
@pytest.mark.integration
def test_a_scheduler_without_workers_that_is_then_lost(command, caplog, monkeypatch):
    monkeypatch.setattr(_executors, "_WATCH_SECONDS", 0.1)
    monkeypatch.setattr(_executors, "_CONNECT_SECONDS", 1)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(n_workers=0, **local) as cluster:

        def stop():
            wait_for(lambda: "has no workers" in caplog.text, seconds=60)
            cluster.close()

        (stopper := threading.Thread(target=stop)).start()
        status, _, err = command(*STUDY, "--out", "lost", "--scheduler", cluster.scheduler_address)
        stopper.join()
    assert (status, "repeat the study with --resume" in err) == (2, True)
