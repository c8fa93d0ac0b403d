"""A real PostgreSQL server on loopback, which lasts as long as the tests."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import pytest

from pvray.cluster.loopback import free_port

PASSWORD = "a-password-that-no-log-may-show"


class Postgres:
    def __init__(self, programs, folder):
        self._programs, self._folder, self._port, self._names = programs, folder, free_port(), count()
        self._user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
        (folder / "password").write_text(PASSWORD)
        if self._user:
            shutil.chown(folder, self._user)
        self._run("initdb", "-D", "data", "-U", "pvray", "--pwfile=password", "-A", "password", "-N", "-E", "UTF8")

    def start(self):
        options = f"-h 127.0.0.1 -p {self._port} -k '' -F"
        self._run("pg_ctl", "start", "-w", "-D", "data", "-l", "log", "-o", options)

    def stop(self):
        """Stop it as a crash would."""
        self._run("pg_ctl", "stop", "-w", "-D", "data", "-m", "immediate")

    @contextmanager
    def down(self):
        self.stop()
        try:
            yield
        finally:
            self.start()

    def new_database(self):
        name = f"test{next(self._names)}"
        self._run("createdb", "-h", "127.0.0.1", "-p", str(self._port), "-U", "pvray", name)
        return f"postgresql://pvray:{PASSWORD}@127.0.0.1:{self._port}/{name}"

    def _run(self, program, *arguments):
        command, env = [self._programs / program, *arguments], {"PGPASSWORD": PASSWORD, "LC_ALL": "C"}
        subprocess.run(command, cwd=self._folder, user=self._user, env=env, check=True, stdout=subprocess.DEVNULL)


@contextmanager
def running_postgres():
    found = [*Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), *filter(None, [shutil.which("pg_ctl")])]
    if not found:
        pytest.skip("the store in PostgreSQL needs its server: apt-get install postgresql")
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(Path(found[0]).parent, Path(folder))
        server.start()
        try:
            yield server
        finally:
            server.stop()
