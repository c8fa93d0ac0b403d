"""Running pvray as a process of its own."""

import os
import signal
import subprocess
import sys
import time


def start(*arguments, log, env=None, program=("-m", "pvray")):
    with log.open("w") as output:
        command = [sys.executable, *map(str, program), *map(str, arguments)]
        return subprocess.Popen(
            command,
            stdout=output,
            stderr=output,
            env=os.environ | (env or {}),
            start_new_session=True,
            preexec_fn=_hear_ctrl_c,
        )


def _hear_ctrl_c():
    """A shell makes its background jobs ignore the signal, and their children inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def wait_for(condition, process, log, seconds=400):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process.poll() is None, log.read_text()
        assert time.monotonic() < deadline, log.read_text()
        time.sleep(0.02)
