import ntpath
from types import SimpleNamespace

import pytest
from pyarrow import fs

from pvray import storage
from pvray.storage import Location


@pytest.fixture(params=["disk", "s3"])
def folder(request, tmp_path):
    return Location.of(tmp_path) if request.param == "disk" else request.getfixturevalue("bucket") / "run"


def all_files(folder):
    filesystem, path = folder.resolve()
    return [entry.base_name for entry in filesystem.get_file_info(fs.FileSelector(path))]


def test_an_interrupted_write_leaves_the_old_file_and_no_draft(folder):
    def interrupted():
        yield b"the first half"
        raise KeyboardInterrupt

    (folder / "table").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt):
        (folder / "table").write_chunks(interrupted())
    assert (folder / "table").read_bytes() == b"old"
    assert all_files(folder) == ["table"]


def test_a_file_too_large_for_the_store_to_copy_is_still_written(bucket, monkeypatch):
    monkeypatch.setattr(storage, "_LARGEST_COPY", 5)
    (bucket / "table").write_chunks([b"one ", b"two"])
    assert (bucket / "table").read_bytes() == b"one two"
    assert all_files(bucket) == ["table"]


def test_a_windows_path_has_its_folder_and_its_name(monkeypatch):
    monkeypatch.setattr(storage, "os", SimpleNamespace(path=ntpath, sep="\\", fspath=str))
    file = Location.of(r"C:\plants\experiment.yaml")
    assert (file.name, str(file.parent / "roof.csv")) == ("experiment.yaml", "C:/plants/roof.csv")
