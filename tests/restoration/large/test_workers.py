"""Real schedulers and workers, all on loopback."""

import json
import os
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest

from costa.restoration.files.options import Options
from costa.restoration.files.workers import Workers, device_of

distributed = pytest.importorskip("distributed")
zarr = pytest.importorskip("zarr")
BLOCKS = ("--block", 20000)


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two worker processes, which run in another directory than the command."""
    scheduler = {"dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=scheduler
    ) as local:
        flags = "--no-nanny", "--nthreads=1", "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address, *flags]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
        workers = {
            name: subprocess.Popen([*command, "--name", name], env=environment, cwd="/", stderr=subprocess.DEVNULL)
            for name in ("first", "second")
        }
        try:
            local.wait_for_workers(2, timeout=120)
            yield local, workers
        finally:
            for worker in workers.values():
                worker.kill()
                worker.wait()


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_what_one_process_gives(
    tmp_path, volume, restore, cli, cluster, monkeypatch
):
    local, workers = cluster
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", np.concatenate([volume, volume[:, ::-1]], 1))
    killed = []

    def kill_a_busy_worker():
        while not killed and not (tmp_path / "b.zarr").exists():
            busy = [worker.name for worker in list(local.scheduler.workers.values()) if worker.processing]
            if busy and any(tmp_path.glob("b.zarr.unfinished/*/blocks/*.npy")):
                workers[busy[0]].kill()
                killed.append(busy[0])
            time.sleep(0.01)

    threading.Thread(target=kill_a_busy_worker, daemon=True).start()
    flags = "--dtype", "float32", "--solver", "counted", *BLOCKS
    shared = restore("a.npy", "b.zarr", *flags, "--scheduler", local.scheduler_address)
    alone = restore("a.npy", "c.zarr", *flags)
    assert killed and len(local.scheduler.workers) == 1 and shared["tiles"] == alone["tiles"] > 4
    np.testing.assert_allclose(zarr.open("b.zarr")["0"][...], zarr.open("c.zarr")["0"][...], rtol=1e-3)

    # What is held in memory goes the same way: the blocks of one volume, and the planes of a stack.
    np.save("small.npy", volume[:5])
    for kernel in ("gaussian:1,1,1", "gaussian:1"):
        restore("small.npy", "b.npy", *flags, "--overwrite", "--scheduler", local.scheduler_address, kernel=kernel)
        restore("small.npy", "c.npy", *flags, "--overwrite", kernel=kernel)
        np.testing.assert_allclose(np.load("b.npy"), np.load("c.npy"), rtol=1e-3)

    (tmp_path / "in").mkdir()
    np.save("in/good.npy", volume[0])
    (tmp_path / "in" / "bad.npy").write_bytes(b"no array")
    status, printed, errors = cli(
        "restore", "in", "-o", "out", "--kernel", "gaussian:1", "--json", "--scheduler", local.scheduler_address
    )
    assert status == 1 and "bad.npy: it is not in a format" in errors and "1 of 2 files failed" in errors
    assert json.loads(printed)["output"] == "out/good.npy" and np.load("out/good.npy").max() > volume[0].max()


@pytest.mark.slow
def test_a_lost_scheduler_ends_the_run_with_one_line(tmp_path, volume, cluster):
    local, _ = cluster
    (tmp_path / "in").mkdir()
    for number in range(200):
        np.save(tmp_path / "in" / f"{number}.npy", volume[0])
    flags = "-o", "out", "--kernel", "gaussian:1", "--scheduler", local.scheduler_address
    command = [sys.executable, "-m", "costa", "restore", "in", *flags]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        assert run.stdout.readline().startswith("out/")
        local.close()
        errors = [line for line in run.communicate(timeout=120)[1].splitlines() if not line.startswith("costa: note")]
    assert run.returncode == 1 and errors == ["costa: error: the scheduler was lost; --skip-existing goes on from here"]


@pytest.mark.slow
def test_local_workers_listen_on_loopback_alone(monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Dask leaves its workers' variables behind
    with Workers(Options(workers=2)) as workers:
        processes = [psutil.Process(), *map(psutil.Process, workers.client.run(os.getpid).values())]
        sockets = [each for process in processes for each in process.net_connections() if each.status == "LISTEN"]
        assert len(processes) == 3 and {each.laddr.ip for each in sockets} == {"127.0.0.1"}


def test_local_workers_take_the_gpus_in_turn():
    assert [device_of(worker, 2) for worker in (0, 1, 2, "node-7")] == ["cuda:0", "cuda:1", "cuda:0", None]
    assert device_of(1, 0) is None


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--workers", "0"], "at least 1"),
        (["--workers", "2", "--scheduler", "tcp://127.0.0.1:1"], "only one"),
        (["--scheduler", ""], "is empty"),
        (["--scheduler", "nonsense://"], "cannot reach the scheduler"),
        (["--block", "256"], "all of a block's voxels"),
    ],
)
def test_bad_flags_are_named(tmp_path, volume, cli, flags, message):
    np.save(tmp_path / "a.npy", volume)
    status, _, errors = cli("restore", tmp_path / "a.npy", "-o", tmp_path / "b.npy", *flags)
    assert status == 1 and message in errors and not list(tmp_path.glob("b*"))
