"""Signals, dead workers and hopeless jobs, with real processes."""

import os
import re
import signal
import sys
from pathlib import Path

import pytest
from processes import GEOLOC, ending, press_ctrl_c, started, wait_until

from geoloc_core import InputError, compare, simulate
from geoloc_ml import MaximumLikelihood

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")

KERNEL = """
import os, pathlib, sys
import numpy as np
from geoloc_core import cli, register
from geoloc_core.numerics import kernel
from geoloc_ml import MaximumLikelihood

@kernel
def spin(turns):
    total = np.ones(2)
    for _ in range(turns):
        total[0] = np.sin(total[0]) + 1
    return total

class Endless(MaximumLikelihood):
    name = "endless"

    def solve(self, problem):
        spin(1)
        pathlib.Path(f"{os.getpid()}.busy").touch()
        spin(10**15)
"""
COMMAND = f"""{KERNEL}
register(Endless)
if __name__ == "__main__":
    cli.main()
"""


def script(folder, text, *arguments):
    (folder / "script.py").write_text(text)
    return started([sys.executable, "script.py", *arguments], folder)


def endless_comparison(folder, workers):
    return script(folder, COMMAND, *f"compare musicki-fine -m endless --workers {workers}".split())


def busy(folder, count):
    wait_until(lambda: len(list(folder.glob("*.busy"))) == count)
    return [int(path.stem) for path in folder.glob("*.busy")]


@pytest.mark.parametrize(
    ("workers", "number", "code"),
    [
        (1, signal.SIGINT, 130),
        (2, signal.SIGTERM, 143),
        (2, signal.SIGKILL, -signal.SIGKILL),
    ],
)
def test_one_signal_ends_a_kernel_and_every_worker(tmp_path, workers, number, code):
    with endless_comparison(tmp_path, workers) as process:
        busy(tmp_path, workers)
        if number == signal.SIGINT:
            press_ctrl_c(process)
        else:
            process.send_signal(number)
        ended, error = ending(process)
    assert ended == code
    assert "Traceback" not in error


def test_a_killed_worker_gets_one_message(tmp_path):
    with endless_comparison(tmp_path, 2) as process:
        os.kill(busy(tmp_path, 2)[0], signal.SIGKILL)
        code, error = ending(process)
    assert code == 2
    assert error.count("Error: A worker process was killed") == 1
    assert "Traceback" not in error


def test_in_python_an_interrupted_kernel_raises_keyboard_interrupt(tmp_path):
    program = f"""{KERNEL}
import signal
spin(1)
signal.signal(signal.SIGALRM, signal.default_int_handler)
try:
    signal.setitimer(signal.ITIMER_REAL, 0.02)
    while True:
        spin(10**7)
except KeyboardInterrupt:
    sys.exit(7)
"""
    with script(tmp_path, program) as process:
        assert ending(process) == (7, "")


def test_an_interrupt_in_disguise_is_not_the_method_s_failure():
    class Interrupted(MaximumLikelihood):
        def solve(self, problem):
            raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    with pytest.raises(KeyboardInterrupt):
        compare("musicki-fine", [Interrupted], runs=2)


def test_every_finished_run_is_kept(tmp_path):
    seen = []

    class Tiring(MaximumLikelihood):
        def solve(self, problem):
            if (key := problem.values.tobytes()) not in seen:
                seen.append(key)
                if len(seen) == 4:
                    raise KeyboardInterrupt
            return super().solve(problem)

    with pytest.raises(KeyboardInterrupt):
        compare("musicki-fine", [Tiring], runs=6, checkpoint=tmp_path / "runs")
    again = compare("musicki-fine", [Tiring], runs=6, checkpoint=tmp_path / "runs")
    assert again.notes == ["Resumed after 3 of 6 runs."]


def test_the_command_resumes_after_ctrl_c(geoloc):
    command, kept = "compare musicki-fine -m ml -o r.json --runs", Path("r.json.partial")
    with started([*GEOLOC, *command.split(), "1000000", "--workers", "2"], ".") as process:
        # Workers finish in any order. A line is whole once another follows it.
        first = [rf'"task": "0 {run}".*\n' for run in range(5)]
        wait_until(lambda: kept.exists() and all(re.search(p, kept.read_text()) for p in first))
        press_ctrl_c(process)
        assert ending(process)[0] == 130
    assert "Resumed after 5 of 5 runs." in geoloc(command, 5).err


def test_a_script_without_a_main_guard_is_told_so(tmp_path):
    program = """
import multiprocessing
from geoloc_core import compare
multiprocessing.set_start_method("spawn", force=True)
compare("musicki-fine", ["ml"], runs=2, workers=2)
"""
    with script(tmp_path, program) as process:
        code, error = ending(process)
    assert (code, error.count("Traceback")) == (1, 1)
    assert "InputError: The workers could not start" in error
    assert 'if __name__ == "__main__":' in error


def test_hopeless_jobs_are_refused(geoloc):
    for command in ("compare frisch", "simulate frisch -o out"):
        for runs in (10**10, 10**400):
            run = geoloc(command, "--runs", runs)
            assert (run.code, run.err[:20]) == (2, "Error: Too many runs")
    hundred = list(range(1, 101))
    sweep = dict.fromkeys(["emitters.count", "clutter", "speed", "sigma.toa"], hundred)
    with pytest.raises(InputError, match="points in the sweep: 100,000,000"):
        compare("hernandez-1", sweep=sweep)
    with pytest.raises(InputError, match="runs over the sweep"):
        compare("hernandez-1", runs=10**6, sweep={"emitters.count": hundred})
    assert len(simulate("hernandez-1", changes={"sweep": sweep}).truth)
