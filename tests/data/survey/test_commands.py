import pandas as pd
import pytest

from pvray.cli.data import init, inspect
from pvray.data.load import load_plant
from pvray.errors import UserError
from pvray.experiment import load_experiment
from tests.data.samples import assert_same, roof, save

POWER = roof()
LOCAL = POWER.tz_convert("Europe/Berlin").tz_localize(None)


def two_plants(folder, names):
    return save(folder, pd.concat([POWER.rename("state").to_frame().assign(entity_id=name) for name in names]))


def test_inspect_says_how_it_read_and_writes_the_table(tmp_path, capsys):
    file = save(tmp_path, (LOCAL * 250).rename("Ertrag").to_csv(sep=";", decimal=","))
    inspect(str(file), timezone="Europe/Berlin", unit="wh", out=str(tmp_path / "table.parquet"))
    printed = capsys.readouterr().out
    for fact in ("semicolons", "energy per interval in Wh", "288 rows, every 15min", f"{POWER.sum() / 4:.3f} kWh"):
        assert fact in printed
    table = pd.read_parquet(tmp_path / "table.parquet")
    assert list(table.columns) == ["time", "power_kw"]
    assert_same(table.set_index("time")["power_kw"], POWER)


def test_inspect_warns_when_it_has_to_take_stamps_as_utc(tmp_path, capsys):
    inspect(str(save(tmp_path, LOCAL)))
    assert "taken as UTC" in capsys.readouterr().out


def test_inspect_names_the_option_that_settles_a_doubt(tmp_path, capsys):
    file = str(save(tmp_path, roof("2024-05-01").to_csv(date_format="%d/%m/%Y %H:%M")))
    with pytest.raises(UserError, match="--set date_order="):
        inspect(file)
    inspect(file, settings=["date_order=dmy"])
    assert "from 2024-05-01 00:00 to 2024-05-03 23:45" in capsys.readouterr().out


def test_inspect_finds_the_plants_in_a_file_and_keeps_their_names_text(tmp_path):
    file = str(two_plants(tmp_path, ["=1+1", "west"]))
    with pytest.raises(UserError, match=r"(?s)2 plants.*--unit"):
        inspect(file)
    inspect(file, unit="kW", out=str(tmp_path / "table.csv"))
    assert pd.read_csv(tmp_path / "table.csv")["plant"].value_counts().to_dict() == {"'=1+1": 288, "west": 288}


def test_inspect_knows_a_weather_file(tmp_path, capsys):
    inspect(str(save(tmp_path, pd.DataFrame({"temperature_2m (°C)": POWER, "rain (mm)": 0.0}))))
    assert "this is a weather file" in capsys.readouterr().out


def test_init_writes_an_experiment_that_reads_the_same_data(tmp_path):
    names = ["east: {x}", "no"]
    weather = save(tmp_path, pd.DataFrame({"Temp (°F)": 50.0}, POWER.index), "weather.csv")
    out = str(tmp_path / "plans" / "experiment.yaml")
    init([str(two_plants(tmp_path, names)), str(weather)], power="state", unit="kW", position="48.1,11.6", out=out)
    plants = load_experiment(out).plants
    assert [plant.id for plant in plants] == names
    measured = load_plant(plants[0], None, None).measured
    assert_same(measured["power_kw"], POWER)
    assert measured["temp_air"].to_numpy() == pytest.approx(10)


def test_init_neither_guesses_a_zone_nor_overwrites(tmp_path):
    file = str(save(tmp_path, LOCAL))
    with pytest.raises(UserError, match="--timezone"):
        init([file], out=str(tmp_path / "experiment.yaml"))
    with pytest.raises(UserError, match="exists already"):
        init([file], timezone="UTC", out=file)
