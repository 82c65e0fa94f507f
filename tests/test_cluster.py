"""A real Dask scheduler and two workers, all on loopback."""

import json
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from geoloc_core import InputError, compare, locate, simulate
from geoloc_core.base import parallel
from geoloc_ml import MaximumLikelihood

distributed = pytest.importorskip("distributed")
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class OnlyHere(MaximumLikelihood):
    name = "only-here"


@contextmanager
def running_cluster(folder, size):
    contact = folder / "scheduler.json"
    with ExitStack() as stack:

        def start(*arguments):
            command = [Path(sys.executable).with_name("dask"), *arguments, *LOOPBACK]
            process = stack.enter_context(
                subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0", "--scheduler-file", contact)
        deadline = time.monotonic() + 60
        while (
            not (contact.exists() and contact.read_text().endswith("}"))
            and time.monotonic() < deadline
        ):
            time.sleep(0.1)
        address = json.loads(contact.read_text())["address"]
        workers = [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(size)]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(size, timeout=60)
        yield address, workers, scheduler


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("cluster"), 2) as (address, workers, _):
        yield address, workers


def test_locate_equals_the_serial_run(cluster, geoloc):
    simulate("hernandez-1", 8).save(".")
    run = geoloc("locate measurements.csv -m tala --scheduler", cluster[0])
    assert run.out == locate("measurements.csv", method="tala").text()


def test_a_worker_that_lacks_a_plugin_is_named(cluster):
    with pytest.raises(InputError, match=r"worker tcp://127.0.0.1:\d+ cannot import test_cluster"):
        compare("musicki-fine", [OnlyHere], runs=1, scheduler=cluster[0])


def test_compare_equals_the_serial_run_although_a_worker_is_killed(cluster):
    address, workers = cluster

    def kill_midway(done, total):
        if done == total // 3:
            workers[0].kill()

    remote = compare("hernandez-1", ["tala"], runs=150, scheduler=address, progress=kill_midway)
    assert workers[0].wait(10) < 0
    serial = compare("hernandez-1", ["tala"], runs=150)
    assert remote.table().drop(columns="run_time").equals(serial.table().drop(columns="run_time"))


@pytest.mark.parametrize("message", ["has no workers left", "has stopped answering"])
def test_a_cluster_that_dies_gets_one_message(tmp_path, monkeypatch, caplog, message):
    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 3)
    kept = tmp_path / "runs"
    with running_cluster(tmp_path, 1) as (address, workers, scheduler):
        victim = workers[0] if "workers" in message else scheduler
        with pytest.raises(InputError, match=message):
            compare(
                "musicki-fine",
                ["ml"],
                runs=100_000,
                scheduler=address,
                checkpoint=kept,
                progress=lambda *_: victim.kill(),
            )
    assert caplog.text == ""
    assert kept.read_text().count("\n") >= 10


def test_an_unreachable_scheduler(monkeypatch):
    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 1)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No Dask scheduler answers"):
            compare(
                "frisch",
                ["tala"],
                runs=1,
                scheduler=f"tcp://127.0.0.1:{unanswered.getsockname()[1]}",
            )
