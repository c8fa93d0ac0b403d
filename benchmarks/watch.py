"""Run a pvray command, and measure its time and memory."""

import subprocess
import sys
import time
from contextlib import suppress
from typing import NamedTuple

import psutil


class Cost(NamedTuple):
    seconds: float
    driver_gb: float
    """The command's own process, at its peak."""
    total_gb: float
    """All its processes together at their peak, with shared pages counted once."""

    def __str__(self) -> str:
        return f"{self.seconds:.0f} s, driver {self.driver_gb:.2f} GB, all processes {self.total_gb:.2f} GB"


def watch(*arguments: object) -> Cost:
    started, driver, total = time.monotonic(), 0, 0
    process = psutil.Popen([sys.executable, "-m", "pvray", *map(str, arguments)])
    while process.poll() is None:
        with suppress(psutil.Error):
            driver = max(driver, process.memory_info().rss)
            total = max(total, sum(member.memory_full_info().pss for member in [process, *process.children(True)]))
        with suppress(psutil.TimeoutExpired):
            process.wait(2)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Cost(time.monotonic() - started, driver / 1e9, total / 1e9)
