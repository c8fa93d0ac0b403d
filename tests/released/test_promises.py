"""What was released keeps working: its public surface, and the files that it stored."""

import hashlib
from importlib import import_module
from pathlib import Path

import pytest
import yaml

from tests.pipeline.stored import FORMATS
from tests.released import surface
from tests.serving.support import local_client, make_app

TESTS = Path(__file__).parents[1]


def gone(kinds, present):
    pinned = {line for line in surface.PINNED.read_text().splitlines() if line.startswith(kinds)}
    assert pinned
    return sorted(pinned - set(present))


@pytest.mark.parametrize(
    ("kinds", "present"),
    [
        ("python", surface.python_surface),
        ("command", surface.command_surface),
        (("key", "family"), surface.experiment_surface),
    ],
)
def test_no_released_name_parameter_flag_or_key_is_gone(kinds, present):
    assert gone(kinds, present()) == []


def test_no_released_route_or_field_is_gone(tmp_path):
    with local_client(make_app(FORMATS / "1" / "run", state=tmp_path)) as http:
        assert gone("route", surface.route_surface(http.get("/openapi.json").json())) == []


def test_a_released_serve_configuration_still_builds(tmp_path):
    (application,) = yaml.safe_load((TESTS.parent / "serve" / "config.yaml").read_text())["applications"]
    assert application["import_path"] == "pvray.serving.deployment:build"
    limits = {"replicas": 2, "memory_mb": 1024, "member_timeout": 10, "gpu_members": {}}
    build = import_module("pvray.serving.deployment").build
    assert build({"runs": [str(FORMATS / "1" / "run")], "state": str(tmp_path), **limits}) is not None


@pytest.mark.parametrize("line", (TESTS / "released" / "frozen.txt").read_text().splitlines())
def test_the_stored_files_of_a_released_format_are_untouched(line):
    folder, expected = line.split()
    digest = hashlib.sha256()
    for file in sorted(path for path in (TESTS / folder).rglob("*") if path.is_file()):
        digest.update(file.relative_to(TESTS).as_posix().encode() + hashlib.sha256(file.read_bytes()).digest())
    assert digest.hexdigest() == expected, f"{folder} is frozen. Restore it from git, and add a format version instead."
