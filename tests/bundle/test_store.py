import json
import shutil

import pytest
import safetensors

import pvray
from pvray.bundle.blobs import Blobs
from pvray.bundle.manifest import FORMAT
from pvray.bundle.store import Bundle, ModelCache, write_bundle
from pvray.storage import Location


@pytest.fixture
def bundle(trained_run, tmp_path):
    return shutil.copytree(trained_run / "bundle", tmp_path / "bundle")


def edit_manifest(bundle, **changes):
    file = bundle / "manifest.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def test_a_bundle_holds_only_formats_that_cannot_run_code(bundle):
    contents = [file.read_bytes() for file in (bundle / "files").iterdir()]
    assert len(contents) > 10
    for content in contents:
        if content[8:10] == b'{"' and content[4:8] == bytes(4):
            assert safetensors.deserialize(content)
        elif not content.startswith((b"tree\n", b"CBM1")):  # LightGBM's and CatBoost's own
            assert json.loads(content)


def test_a_changed_manifest_is_refused(bundle):
    edit_manifest(bundle, name="other")
    with pytest.raises(pvray.UserError, match="fails its checksum"):
        pvray.load(bundle)


def test_a_newer_format_asks_for_an_upgrade(bundle):
    edit_manifest(bundle, format=FORMAT + 1)
    with pytest.raises(pvray.UserError, match=rf"newer format {FORMAT + 1}.*Upgrade pvray"):
        pvray.load(bundle)


@pytest.mark.parametrize(
    ("harm", "message"), [(lambda f: f.write_bytes(b"x"), "checksum"), (lambda f: f.unlink(), "missing")]
)
def test_a_damaged_model_is_an_error_and_not_a_quiet_fallback(bundle, harm, message):
    for digest in Bundle.open(bundle).manifest.members["lightgbm"].fleet.files.values():
        harm(bundle / "files" / digest)
    with pytest.raises(pvray.UserError, match=message):
        pvray.load(bundle)


def test_a_write_that_fails_leaves_the_old_bundle_whole(bundle, tmp_path):
    old = Bundle.open(bundle)
    newer = old.manifest.model_copy(update={"router_files": {"errors.cbm": "0" * 64}})
    with pytest.raises(pvray.UserError, match="missing"):
        write_bundle(Location.of(bundle), newer, Blobs(Location.of(bundle / "files")))
    assert pvray.load(bundle).version == old.version


def test_the_cache_drops_the_least_recently_used_model():
    cache = ModelCache(memory_bytes=25)
    for key in "ab":
        cache.put(key, key.upper(), 10)
    cache.get("a")
    cache.put("c", "C", 10)
    assert ([cache.get(key) for key in "abc"], cache.bytes_held) == (["A", None, "C"], 20)
