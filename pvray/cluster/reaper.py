"""Ending an embedded cluster's processes, also when the process that started them is killed."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

MARK = "PVRAY_CLUSTER"
"""The environment variable that all processes of one embedded cluster share."""


def marking(mark: str) -> dict[str, str]:
    """Return the variables to start them with. Ray's agents would write their titles over their environment."""
    return {MARK: mark, "SPT_NOENV": "1"}


def kill_marked(mark: str) -> None:
    """Orphans have no parent to find them by, but they keep the mark."""
    doomed = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.pid != os.getpid() and process.environ().get(MARK) == mark:
                process.kill()
                doomed.append(process)
    psutil.wait_procs(doomed, timeout=3)


@contextmanager
def reaped(mark: str) -> Iterator[None]:
    """Have the marked processes killed if this one ends within the block, as Ray ends a driver that has lost its node.

    A shell waits for its input to close, which takes far less memory than a waiting Python would.
    """
    script = 'read _ || exec "$0" -m pvray.cluster.reaper "$1"'
    with subprocess.Popen(
        ["/bin/sh", "-c", script, sys.executable, mark], stdin=subprocess.PIPE, start_new_session=True
    ) as shell:
        try:
            yield
        finally:
            shell.communicate(b"done\n")


if __name__ == "__main__":
    kill_marked(sys.argv[1])
