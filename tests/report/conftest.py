import pytest

from tests.report.fleets import copy_run


@pytest.fixture
def folder(trained_run, tmp_path):
    return copy_run(trained_run, tmp_path / "run")
