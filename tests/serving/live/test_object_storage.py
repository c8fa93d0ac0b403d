import httpx
import pytest
from moto.server import ThreadedMotoServer

from pvray.cluster.loopback import free_port
from pvray.serving.config import RunPaths
from pvray.serving.promotion import promote
from pvray.storage import Location
from tests.serving.roof import EVERY, TEST_FROM, latest, problems
from tests.serving.support import local_client, make_app, variant, wait_until


@pytest.fixture
def bucket():
    server = ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)
    server.start()
    httpx.put(f"http://127.0.0.1:{port}/plants", trust_env=False).raise_for_status()
    yield Location.of(f"s3://plants?endpoint_override=127.0.0.1:{port}&scheme=http&region=us-east-1")
    server.stop()


def test_files_bundles_and_outbox_may_all_be_on_object_storage(roof, postgres, bucket, tmp_path, monkeypatch):
    def reading_the_bucket(manifest, blobs):
        plant = manifest.plants["roof"]
        described = plant.described.relocated(lambda path: str(bucket / "roof.csv"))
        return {"plants": {"roof": plant.model_copy(update={"described": described})}}

    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home"))
    places = {"state": str(bucket / "state"), "store": postgres.new_database()}
    settings = {"live": True, "outbox": str(bucket / "out"), "clock": lambda: roof.now.timestamp()}
    with local_client(make_app(roof.run, **places, **settings)) as http:
        runs, first = http.app.state.runs, http.get("/v1/plants").json()[0]["version"]
        promote(
            RunPaths.of(str(roof.run), **places), str(variant(roof.run, tmp_path / "new", reading_the_bucket)), True
        )
        wait_until(lambda: runs.services["run"].bundle.version != first)
        for time in (TEST_FROM, TEST_FROM + 2 * EVERY):
            roof.move_to(time)
            (bucket / "roof.csv").write_bytes(roof.export.read_bytes())
            roof.export.unlink()
            runs.schedules["run"].tick()
        assert (latest(http)["warnings"], problems(http)) == ([], set())
        assert (bucket / "out/roof/latest.csv").read_bytes() == http.get("/v1/plants/roof/forecast?format=csv").content
    assert len((bucket / "state/run/bundles").children()) == 2
