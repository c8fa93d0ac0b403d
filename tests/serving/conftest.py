import pytest

from tests.serving.support import local_client, make_app


@pytest.fixture
def http(trained_run, tmp_path):
    """The application on an empty store, without Ray."""
    with local_client(make_app(trained_run, state=tmp_path / "state")) as client:
        yield client


@pytest.fixture
def example(http):
    return http.get("/v1/plants/north/example").json()
