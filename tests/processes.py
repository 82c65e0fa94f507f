"""Running the real command, and waiting on it without depending on the machine's speed."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

PATIENCE = 120
GEOLOC = [sys.executable, "-m", "geoloc_core"]


def wait_until(holds):
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


@contextmanager
def started(command, folder, **streams):
    """In a process group of its own, like a shell's job."""
    with subprocess.Popen(
        command,
        cwd=folder,
        text=True,
        stderr=subprocess.PIPE,
        start_new_session=True,
        # The tests may themselves be a background job, which ignores Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **streams,
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def press_ctrl_c(process):
    os.killpg(process.pid, signal.SIGINT)


def ending(process):
    """The exit code and standard error. That closes only when every worker has ended too."""
    error = process.communicate(timeout=PATIENCE)[1]
    return process.returncode, error
