"""Starting the embedded cluster, with a stand-in for Ray: a real failed start takes half a minute."""

import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest
import ray

from pvray.cluster import launch
from pvray.cluster.launch import connect
from pvray.errors import UserError


def started(dashboard):
    return SimpleNamespace(dashboard_url=dashboard, address_info={"session_dir": ""})


@pytest.fixture
def fail_starts(monkeypatch):
    """Make so many starts fail. Each leaves a process behind, as Ray's do."""
    left = []

    def fail_starts(count):
        def init(**options):
            if len(left) == count:
                return started("127.0.0.1:8265")
            left.append(subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE))
            raise Exception("The current node timed out during startup.")

        monkeypatch.setattr(ray, "init", init)
        return left

    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    monkeypatch.setattr(ray, "shutdown", lambda: None)
    yield fail_starts
    for process in left:
        process.communicate(b"\n")


def test_a_failed_start_is_cleared_away_and_tried_again(fail_starts, tmp_path):
    left = fail_starts(1)
    with connect(None, tmp_path / "ray.log") as cluster:
        assert cluster.dashboard == "127.0.0.1:8265"
        assert [psutil.pid_exists(process.pid) for process in left] == [False]
    assert "timed out" in (tmp_path / "ray.log").read_text()


def test_a_second_failed_start_names_the_cause_and_leaves_no_process(fail_starts, tmp_path):
    left = fail_starts(3)
    with pytest.raises(UserError, match=r"(?s)timed out.*free CPUs"), connect(None, tmp_path / "ray.log"):
        pass
    assert [psutil.pid_exists(process.pid) for process in left] == [False, False]


@pytest.mark.parametrize(
    ("platform", "memory", "shared_memory", "expected"),
    [
        ("linux", 4e9, 64e9, 0.6e9),
        ("darwin", 32e9, 0, 2 * 2**30),
        ("linux", 200e9, 64e6, 10e9),
        ("linux", 200e9, 100e9, 30e9),
    ],
    ids=["small container", "mac", "large container with Docker's shared memory", "large machine"],
)
def test_the_object_store_is_one_that_ray_accepts(platform, memory, shared_memory, expected, monkeypatch, tmp_path):
    asked = {}
    monkeypatch.setattr(ray, "init", lambda **options: asked.update(options) or started(""))
    monkeypatch.setattr("ray._common.utils.get_system_memory", lambda: memory)
    monkeypatch.setattr(launch, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(launch, "_SHARED_MEMORY", tmp_path)
    monkeypatch.setattr(launch.shutil, "disk_usage", lambda _: SimpleNamespace(free=shared_memory))
    launch._start("mark", launch.Embedding())
    assert asked["object_store_memory"] == expected


def test_windows_is_sent_to_wsl(fail_starts, monkeypatch, tmp_path):
    fail_starts(0)
    monkeypatch.setattr(launch, "sys", SimpleNamespace(platform="win32", modules={}))
    with pytest.raises(UserError, match="WSL"), connect(None, tmp_path / "ray.log"):
        pass
