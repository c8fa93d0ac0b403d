import pytest

from pvray.pipeline.executors.choice import in_this_process
from tests.serving import roof as roofs
from tests.serving.fleet import Fleet
from tests.serving.support import local_client, make_app
from tests.weather.standin import StandIn


@pytest.fixture
def http(trained_run, tmp_path):
    """The application on an empty store, without Ray."""
    with local_client(make_app(trained_run, state=tmp_path / "state")) as client:
        yield client


@pytest.fixture
def example(http):
    return http.get("/v1/plants/north/example").json()


@pytest.fixture(scope="session")
def roof_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("roof")
    with StandIn() as service, pytest.MonkeyPatch.context() as patch, in_this_process():
        patch.setenv("PVRAY_OPEN_METEO_URL", service.url)
        patch.setenv("PVRAY_CACHE", str(folder / "cache"))
        roofs.train(folder)
    return folder


@pytest.fixture
def roof(roof_folder, open_meteo, tmp_path):
    return roofs.Roof(roof_folder, tmp_path)


@pytest.fixture(params=["sqlite", "postgresql"])
def new_store(request):
    """Makes the `store` setting of an empty store. A test that takes this runs against both databases."""
    return request.getfixturevalue("postgres").new_database if request.param == "postgresql" else lambda: None


@pytest.fixture(scope="session")
def fleet_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fleet")
    with in_this_process():
        Fleet(folder).train()
    return folder


@pytest.fixture
def fleet(fleet_folder, tmp_path):
    return Fleet(fleet_folder, tmp_path)
