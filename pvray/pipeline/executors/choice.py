"""Which executor a run gets: Ray, unless the caller has chosen this process."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from pvray.bundle.run_folder import RunFolder
from pvray.cluster.launch import quietly_connect
from pvray.pipeline.executors.contract import Executor
from pvray.pipeline.progress import Progress

_in_process = ContextVar("in_process", default=False)


@contextmanager
def in_this_process() -> Iterator[None]:
    """Let the runs that this thread starts within the block do their work without Ray."""
    token = _in_process.set(True)
    try:
        yield
    finally:
        _in_process.reset(token)


@contextmanager
def executor_for(folder: RunFolder, address: str | None, progress: Progress) -> Iterator[Executor]:
    """On Ray, all that Ray prints goes to the run's `ray.log`."""
    if _in_process.get():
        from pvray.pipeline.executors.in_process import InProcess

        yield InProcess()
        return
    with tempfile.TemporaryDirectory() as scratch:
        log = Path(folder.root.address if folder.root.is_local else scratch, "ray.log")
        try:
            with quietly_connect(address, log) as cluster:
                # This imports Ray, which must wait until the connection has been prepared.
                from pvray.pipeline.executors.on_ray import OnRay

                progress.say(cluster.describe())
                yield OnRay()
        finally:
            if not folder.root.is_local:
                (folder.root / log.name).write_bytes(log.read_bytes())
