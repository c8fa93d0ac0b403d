import json
import shutil

import pytest
from typer.testing import CliRunner

from pvray.bundle.store import Bundle
from pvray.cli.main import app as cli
from pvray.errors import UserError
from pvray.serving.config import RunPaths
from pvray.serving.promotion import promote, roll_back
from pvray.serving.service.bundles import admit
from pvray.serving.store.releases import KEPT, Releases
from tests.serving.support import (
    capped,
    columns,
    local_client,
    make_app,
    operate,
    plant_data,
    post,
    renamed,
    variant,
    wait_until,
)


@pytest.fixture
def paths(http, trained_run, tmp_path):
    return RunPaths.of(str(trained_run), str(tmp_path / "state"))


def observe_all(http, run):
    history, weather = plant_data(run)
    post(http, "/v1/observations", {"plant": "north", "history": columns(history), "weather": columns(weather)})


def served(http):
    http.app.state.runs.services["run"].release.refresh()
    return http.get("/v1/plants").json()[0]["version"]


def named(name):
    return lambda manifest, blobs: {"name": name}


def test_each_bundle_is_adapted_by_its_own_forecasts_alone(http, paths, trained_run, tmp_path):
    request = {"plant": "north", "issued_at": list(operate(http, trained_run))[-1]["issued_at"], "record": False}

    def adaptation():
        served(http)
        return post(http, "/v1/forecast", request)["adaptation"]

    first = adaptation()
    promote(paths, str(variant(trained_run, tmp_path / "new", named("again"))), force=True)
    assert (first["days"], adaptation()) == (4, None)
    roll_back(paths)
    assert adaptation() == first


def test_a_bundle_that_is_no_worse_goes_in_service_and_a_rollback_undoes_it(http, paths, trained_run, tmp_path):
    first, new = served(http), variant(trained_run, tmp_path / "new", named("again"))
    observe_all(http, trained_run)
    state = ["--state", str(tmp_path / "state")]
    assert "recent targets" in CliRunner().invoke(cli, ["promote", str(new), "--to", str(trained_run), *state]).stdout
    wait_until(lambda: http.get("/v1/plants").json()[0]["version"] == Bundle.open(new).version)
    assert first in CliRunner().invoke(cli, ["rollback", str(trained_run), *state]).stdout
    assert served(http) == first
    with pytest.raises(UserError, match="no earlier bundle"):
        roll_back(paths)


def test_a_worse_bundle_needs_force(http, paths, trained_run, tmp_path):
    first, worse = served(http), variant(trained_run, tmp_path / "worse", capped)
    observe_all(http, trained_run)
    with pytest.raises(UserError, match=r"is worse\. On \d+ recent targets, .* is [\d.]+% against [\d.]+%\. \w+ stays"):
        promote(paths, str(worse), force=False)
    assert served(http) == first
    promote(paths, str(worse), force=True)
    assert served(http) == Bundle.open(worse).version


@pytest.mark.parametrize(
    ("edit", "reason"), [(named("again"), "Post recent history"), (renamed("west"), "it lacks the plant north")]
)
def test_a_bundle_that_cannot_be_compared_is_refused(paths, trained_run, tmp_path, edit, reason):
    with pytest.raises(UserError, match=reason):
        promote(paths, str(variant(trained_run, tmp_path / "new", edit)), force=False)


def truncate_a_file(folder):
    next((folder / "files").iterdir()).write_bytes(b"")


def edit_manifest(**changes):
    def edit(folder):
        file = folder / "manifest.json"
        file.write_text(json.dumps(json.loads(file.read_text()) | changes))

    return edit


@pytest.mark.parametrize(
    ("harm", "reason"),
    [
        (truncate_a_file, "fails its checksum"),
        (edit_manifest(name="tampered"), "fails its checksum"),
        (edit_manifest(format=99), "newer format 99"),
        (shutil.rmtree, "there is no bundle here"),
    ],
)
def test_a_bad_bundle_is_refused_even_with_force(http, paths, trained_run, tmp_path, harm, reason):
    first = served(http)
    harm(new := variant(trained_run, tmp_path / "new", capped))
    with pytest.raises(UserError, match=reason):
        promote(paths, str(new), force=True)
    assert served(http) == first


def test_a_bundle_whose_weights_do_not_fit_this_installation_is_refused(paths, trained_run, tmp_path):
    def mismatched(manifest, blobs):
        nbeats = manifest.members["nbeats"].model_copy(update={"fleet": manifest.members["icial"].fleet})
        return {"members": manifest.members | {"nbeats": nbeats}}

    with pytest.raises(UserError, match="nbeats fails"):
        promote(paths, str(variant(trained_run, tmp_path / "new", mismatched)), force=True)


def test_if_the_promoted_copy_is_damaged_the_old_bundle_serves_on_and_says_so(
    http, paths, example, trained_run, tmp_path
):
    first, releases = served(http), Releases(paths.database(), paths.bundles)
    new = variant(trained_run, tmp_path / "new", capped)
    truncate_a_file(shutil.copytree(new, paths.state / "bundles" / Bundle.open(new).version))
    releases.note("promote", Bundle.open(new).version)
    assert served(http) == first
    assert "fails its checksum" in post(http, "/v1/forecast", example)["warnings"][0]


def test_a_restart_takes_up_a_retrained_bundle_but_not_one_that_was_rolled_back(trained_run, tmp_path):
    run = variant(trained_run, tmp_path / "run")
    paths = RunPaths.of(str(run), str(tmp_path / "state"))
    releases = Releases(paths.database(), paths.bundles)
    admit(releases, first := Bundle.open(run))
    admit(releases, second := Bundle.open(variant(trained_run, run, capped)))
    assert releases.current() == second.version
    releases.roll_back()
    admit(releases, second)
    shutil.rmtree(run)
    with local_client(make_app(run, state=tmp_path / "state")) as http:
        assert post(http, "/v1/forecast", http.get("/v1/plants/south/example").json())["version"] == first.version


def test_only_the_last_few_bundles_are_kept(paths, trained_run, tmp_path):
    for count in range(KEPT + 1):
        promote(paths, str(variant(trained_run, tmp_path / "new", named(str(count)))), force=True)
    assert len(list((paths.state / "bundles").iterdir())) == KEPT


def test_a_run_that_was_never_served_has_nothing_to_roll_back(trained_run, tmp_path):
    with pytest.raises(UserError, match="holds no served run"):
        roll_back(RunPaths.of(str(trained_run), str(tmp_path)))
    assert not list(tmp_path.iterdir())


def test_the_gate_reads_no_weather_that_came_out_after_the_forecast(http, paths, trained_run, tmp_path):
    history, weather = (table["2024-03-25":"2024-04-08"] for table in plant_data(trained_run))
    post(http, "/v1/observations", {"plant": "north", "history": columns(history)})
    in_hindsight = columns(weather) | {"issued_at": columns(weather)["time"]}
    post(http, "/v1/observations", {"plant": "north", "weather": in_hindsight})
    with pytest.raises(UserError, match="fewer than 24 measured daylight targets with weather"):
        promote(paths, str(variant(trained_run, tmp_path / "new", named("again"))), force=False)
