import pytest

from tests.serving.postgres import running_postgres
from tests.serving.support import local_client, make_app


@pytest.fixture
def http(trained_run, tmp_path):
    """The application on an empty store, without Ray."""
    with local_client(make_app(trained_run, state=tmp_path / "state")) as client:
        yield client


@pytest.fixture
def example(http):
    return http.get("/v1/plants/north/example").json()


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def new_store(request):
    """Makes the `store` setting of an empty store. A test that takes this runs against both databases."""
    return request.getfixturevalue("postgres").new_database if request.param == "postgresql" else lambda: None
