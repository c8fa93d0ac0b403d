import os
import shlex
import subprocess
import sys

import pandas as pd
import pytest
from typer.testing import CliRunner

from pvray.cli.data import init, inspect
from pvray.cli.main import app
from pvray.data.load import load_plant
from pvray.errors import UserError
from pvray.experiment import load_experiment
from tests.data.samples import assert_same, roof, save

POWER = roof("2024-05-01")


def drafted(folder, *frames, **options):
    files = [str(save(folder, frame, f"{number}.csv")) for number, frame in enumerate(frames)]
    init(files, out=str(folder / "experiment.yaml"), **options)
    return load_experiment(folder / "experiment.yaml").plants


def stations(names):
    return pd.concat(pd.DataFrame({"site": name, "ghi": POWER * 20 * n}) for n, name in enumerate(names, start=1))


def test_all_doubts_come_at_once_and_their_flags_can_be_pasted(tmp_path):
    frame = pd.DataFrame({"east power": POWER, "west power": POWER * 2})
    file = str(save(tmp_path, frame.to_csv(date_format="%d/%m/%Y %H:%M")))
    with pytest.raises(UserError) as refusal:
        inspect(file)
    lines = str(refusal.value).partition("each line:\n")[2].split("\n")
    assert [line.split()[0] for line in lines] == ["--power", "--set", "--timezone", "--unit"]
    chosen = [line.split("  or  ")[at] for line, at in zip(lines, (1, 0, 0, 1), strict=True)]
    flags = shlex.split(" ".join(chosen).replace("ZONE", "UTC"))
    assert CliRunner().invoke(app, ["inspect", file, *flags, "--out", str(tmp_path / "out.parquet")]).exit_code == 0
    assert_same(pd.read_parquet(tmp_path / "out.parquet").set_index("time")["power_kw"], POWER * 2)


def test_init_asks_about_all_its_files_at_once(tmp_path):
    with pytest.raises(UserError, match=r"(?s)0\.csv:power\.unit=kW.*1\.csv:where\.site=Birchwood"):
        drafted(tmp_path, POWER.rename("power"), stations(["Ashford", "Birchwood"]))


def test_a_setting_can_address_one_file(tmp_path):
    settings = ["1.csv:where.site=Birchwood", "0.csv:interval_label=ending"]
    (plant,) = drafted(tmp_path, POWER, stations(["Ashford", "Birchwood"]), settings=settings)
    assert (plant.source.interval_label, plant.source.weather[0].interval_label) == ("ending", None)
    assert_same(load_plant(plant, None, None).measured["ghi"], POWER * 40)
    with pytest.raises(UserError, match=r"no file is called 7\.csv"):
        drafted(tmp_path / "other", POWER, settings=["7.csv:decimal=."])


def test_a_filter_holds_for_the_files_that_have_its_column(tmp_path):
    roofs = pd.concat(POWER.to_frame().assign(site=name) for name in ("north", "south"))
    (plant,) = drafted(tmp_path, roofs, POWER.rename("ghi") * 100, settings=["where.site=north"])
    assert (plant.source.where, plant.source.weather[0].where) == ({"site": ("north",)}, {})
    with pytest.raises(UserError, match="no column sight"):
        drafted(tmp_path / "other", roofs, POWER.rename("ghi"), settings=["where.sight=north"])


def test_stations_named_like_the_plants_go_one_to_each(tmp_path):
    roofs = pd.concat(POWER.to_frame().assign(site=name) for name in ("north", "south"))
    plants = drafted(tmp_path, stations(["north", "south"]), roofs)
    assert_same(load_plant(plants[1], None, None).measured["ghi"], POWER * 40)


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        (["Internal temperature(℃)"], {}),
        (["Temperature"], {}),
        (["Heat sink temp", "Temperature PV module", "Ambient temp"], {"temp_module": 1, "temp_air": 2}),
        (["Clearsky GHI", "IRRADIATION", "Temperature"], {"ghi": 1, "temp_air": 2}),
    ],
)
def test_a_devices_temperature_is_not_the_airs_and_what_is_left_out_is_listed(tmp_path, capsys, columns, names):
    (plant,) = drafted(tmp_path, POWER.to_frame().assign(**dict.fromkeys(columns, 20.5)))
    assert {name: columns.index(variable.column) for name, variable in plant.source.observed.items()} == names
    assert f"Columns left out: {columns[0]}." in capsys.readouterr().out


def test_a_unit_is_told_by_size_where_the_standard_one_is_impossible(tmp_path):
    (plant,) = drafted(tmp_path, POWER, pd.DataFrame({"IRRADIATION": POWER / 10, "t2m": 290.15}))
    measured = load_plant(plant, None, None).measured
    assert_same(measured["ghi"], POWER * 100)
    assert measured["temp_air"].to_numpy() == pytest.approx(17)


@pytest.mark.parametrize(("lag", "measured"), [(0, True), (96, False)])
def test_weather_that_follows_the_output_too_well_is_called_measured(tmp_path, capsys, lag, measured):
    power = roof(days=14)
    drafted(tmp_path, power, (power.shift(lag) * 100).rename("ghi_forecast"))
    assert ("looks measured" in capsys.readouterr().out) == measured


def test_what_is_called_missing_is_missing_from_the_total_and_the_table(tmp_path, capsys):
    inspect(str(save(tmp_path, POWER.mask(POWER.index == POWER.idxmax(), -1e6))), out=str(tmp_path / "out.csv"))
    assert f"{(POWER.sum() - POWER.max()) / 4:.3f} kWh" in capsys.readouterr().out
    assert list(pd.read_csv(tmp_path / "out.csv")["power_kw"].isna()) == list(POWER.index == POWER.idxmax())


def test_an_implausible_result_is_flagged_before_it_is_shown(tmp_path, capsys):
    inspect(str(save(tmp_path, POWER * 1000)), capacity=10)
    printed = capsys.readouterr().out
    assert 0 < printed.index("NOT PLAUSIBLE") < printed.index("with a peak of")


def test_a_name_that_arrives_as_undecoded_bytes_is_found(tmp_path, capsys):
    name = "Moc wyjściowa (kW)"
    inspect(str(save(tmp_path, POWER.rename(name))), power=name.encode().decode("ascii", "surrogateescape"))
    assert f"power    {name}" in capsys.readouterr().out


def test_a_name_survives_an_ascii_terminal_and_can_be_pasted_from_it(tmp_path):
    command = [sys.executable, "-m", "pvray", "inspect", save(tmp_path, POWER.rename("Moc wyjściowa (kW)"))]
    escaped = r"Moc wyj\u015bciowa (kW)"
    done = subprocess.run(
        [*command, "--power", escaped], env=os.environ | {"PYTHONIOENCODING": "ascii"}, capture_output=True
    )
    assert (done.returncode, escaped.encode() in done.stdout) == (0, True)
