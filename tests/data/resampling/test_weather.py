import json

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from pvray.data.load import load_plant, load_recent
from pvray.data.resampling import weather_sources
from pvray.data.resampling.grid import Grid
from pvray.data.resampling.merging import merge_sources
from pvray.errors import UserError
from pvray.features.timeline import Readings
from tests.data.samples import assert_same, findings, load, plant_at, roof, save

HOURS = pd.date_range("2024-05-13", periods=96, freq="1h", tz="UTC", name="time")
RAMP = pd.Series(np.arange(96) / 4, HOURS, name="t")
NOON = "2024-05-13 12:00"


@pytest.fixture
def power(tmp_path):
    return save(tmp_path, roof())


def station(folder, content, name="weather.csv", **keys):
    return {"path": str(save(folder, content, name)), **keys}


def test_coarser_observations_are_held_and_forecasts_interpolated(tmp_path, power):
    files = [station(tmp_path, RAMP, f"{kind}.csv", **{kind: {"temp_air": "t"}}) for kind in ("observed", "forecast")]
    data = load(power, weather=files)
    assert list(data.measured["temp_air"][NOON:][:5]) == [3, 3, 3, 3, 3.25]
    assert list(data.weather["temp_air"][NOON:][:5]) == [3, 3.0625, 3.125, 3.1875, 3.25]
    assert data.weather.index[-1] > data.measured.index[-1]
    assert not data.perfect_weather


def test_an_hourly_mean_is_observed_only_once_its_hour_is_over(tmp_path, power):
    data = load(power, weather=station(tmp_path, RAMP, observed={"temp_air": "t"}, interval_label="beginning"))
    assert list(data.measured["temp_air"][NOON:][:5]) == [2.75, 2.75, 2.75, 2.75, 3]


def test_finer_weather_is_averaged_without_its_faults_and_round_the_compass(tmp_path):
    fine = pd.DataFrame({"t": [10, -99, 20, 300] * 72, "d": [350, 10] * 144}, roof().index)
    file = station(tmp_path, fine, observed={"temp_air": "t", "wind_direction": "d"})
    data = load(save(tmp_path, roof(step="1h")), weather=file)
    assert list(data.measured.loc[NOON, ["temp_air", "wind_direction"]]) == [15, 0]
    assert findings(data)["impossible"].rows == 72


def test_open_meteo_files_bring_their_own_zone_and_units(tmp_path, power):
    local = list((HOURS + pd.Timedelta("2h")).strftime("%Y-%m-%dT%H:%M"))
    text = (
        "latitude,longitude,utc_offset_seconds,timezone\n48.1,11.6,7200,Europe/Berlin\n\ntime,wind_speed_10m (km/h)\n"
    )
    text += "".join(f"{time},{value * 3.6}\n" for time, value in zip(local, RAMP, strict=True))
    document = {
        "utc_offset_seconds": 7200,
        "hourly_units": {"time": "iso8601", "wind_speed_10m": "km/h"},
        "hourly": {"time": local, "wind_speed_10m": list(RAMP * 3.6)},
    }
    for name, content in (("w.csv", text), ("w.json", json.dumps(document))):
        data = load(power, weather=station(tmp_path, content, name, forecast={"wind_speed": "wind_speed_10m"}))
        assert_same(data.weather["wind_speed"][HOURS], RAMP)


@pytest.mark.parametrize("restarts_at", ["01:00", None])
def test_accumulated_radiation_becomes_mean_irradiance(tmp_path, restarts_at):
    power = roof(step="1h")[1:]
    ghi = power * 100
    table = power.to_frame().assign(ssrd=(ghi * 3600).groupby((ghi.index - pd.Timedelta("1h")).day).cumsum())
    variable = {"column": "ssrd", "unit": "J/m2", "accumulated": True, "restarts_at": restarts_at}
    data = load(save(tmp_path, table), interval_label="ending", forecast={"ghi": variable})
    assert_same(data.weather["ghi"][1:], ghi[1:])


def test_every_run_of_a_forecast_is_handed_over_with_its_issue_time(tmp_path, power):
    runs = pd.concat([(RAMP[start : start + 48] + start).to_frame().assign(run=HOURS[start]) for start in (0, 24)])
    files = [
        station(tmp_path, runs, issued_at="run", forecast={"temp_air": "t"}),
        station(tmp_path, RAMP, "other.csv", forecast={"wind_speed": "t"}),
    ]
    rows = load(power, weather=files).weather.loc[["2024-05-14 12:00Z"]].dropna()
    assert rows.to_dict("list") == {"temp_air": [9, 33], "wind_speed": [9, 9], "issued_at": [HOURS[0], HOURS[24]]}


def test_runs_may_share_a_file_with_the_power(tmp_path):
    runs = [roof().to_frame().assign(run=HOURS[hour], t=float(hour)) for hour in (0, 6)]
    data = load(save(tmp_path, pd.concat(runs)), issued_at="run", forecast={"temp_air": "t"})
    assert_same(data.measured["power_kw"], roof())
    assert list(data.weather.loc[NOON, "temp_air"]) == [0, 6]


def test_weather_from_a_far_year_builds_no_grid(tmp_path, power):
    data = load(power, weather=station(tmp_path, RAMP.to_csv().replace("2024-", "2204-"), forecast={"temp_air": "t"}))
    assert len(data.weather) == len(data.measured)
    assert "no_weather" in findings(data)


def test_a_plant_can_take_a_neighbours_forecast_from_its_own_file(tmp_path):
    table = pd.concat([roof().to_frame().assign(zone=zone, t=10.0 * zone) for zone in (1, 2)])
    neighbour = {"where": {"zone": 2}, "forecast": {"temp_air_east": "t"}}
    data = load(save(tmp_path, table), where={"zone": 1}, forecast={"temp_air": "t"}, weather=neighbour)
    assert data.weather.loc[NOON].to_dict() == {"temp_air": 10, "temp_air_east": 20}


def test_gaps_are_filled_from_other_stations_by_inverse_distance(tmp_path, power):
    series = {0.0: RAMP.mask(HOURS[12] == HOURS), 0.1: RAMP * 0 + 10, 0.2: RAMP * 0 + 20}
    files = [
        station(tmp_path, values, f"{north}.csv", observed={"temp_air": "t"}, latitude=48.1 + north, longitude=11.6)
        for north, values in series.items()
    ]
    temperature = load(power, weather=files).measured["temp_air"]
    assert temperature[NOON] == pytest.approx((10 + 20 * 2**-1.7) / (1 + 2**-1.7))
    assert temperature[HOURS[13]] == RAMP.iloc[13]


def test_observed_weather_is_a_forecast_only_on_request(tmp_path):
    file = save(tmp_path, roof().to_frame().assign(t=7.0))
    assert load(file, observed={"temp_air": "t"}).weather.columns.empty
    data = load(file, observed={"temp_air": "t"}, perfect_weather=True)
    assert data.perfect_weather
    assert (data.weather["temp_air"] == 7).all()
    with pytest.raises(ValidationError, match="perfect_weather"):
        plant_at(file, observed={"temp_air": "t"}, forecast={"temp_air": "t"})


@pytest.mark.parametrize("minutes", [15, 60])
def test_a_short_new_file_gives_the_same_rows_as_the_history(tmp_path, minutes):
    table = roof().to_frame().assign(t=np.arange(288) / 9, f=np.arange(288) / 7)
    keys = {"observed": {"temp_air": "t"}, "forecast": {"temp_air": "f"}}
    history = load_plant(plant_at(save(tmp_path, table), **keys), pd.Timedelta(minutes=minutes), None)
    recent = load_recent(plant_at(save(tmp_path, table[130:150], "new.csv"), **keys), history.site)
    for new, old in ((recent.measured, history.measured), (recent.weather, history.weather)):
        assert len(new) > 3
        pd.testing.assert_frame_equal(new[1:-1], old.loc[new.index[1:-1]], check_freq=False, check_exact=True)


@pytest.mark.parametrize(
    "keys",
    [
        {"observed": {"ghi": "ghi"}, "forecast": {"ghi": "GHI"}},
        {"observed": {"ghi": "ghi"}, "weather": [{"forecast": {"ghi": "ghi"}}]},
        {"forecast": {"hint": "Power_KW"}},
        {"power_forecasts": {"vendor": "power_kw"}},
    ],
)
def test_measurements_are_refused_as_a_forecast_however_they_are_spelt(tmp_path, keys):
    file = save(tmp_path, roof().to_frame().assign(ghi=100.0))
    with pytest.raises(UserError, match="would rest on knowing the future"):
        load(file, power="power_kw", **keys)
    assert load(file, power="power_kw", perfect_weather=True, **keys).perfect_weather


def test_one_column_may_hold_measurements_in_some_rows_and_forecasts_in_others(tmp_path, power):
    both = pd.concat([RAMP.to_frame().assign(kind=kind) for kind in ("observed", "forecast")])
    files = [station(tmp_path, both, where={"kind": kind}, **{kind: {"temp_air": "t"}}) for kind in set(both["kind"])]
    assert load(power, weather=files).weather.loc[NOON, "temp_air"] == 3


def test_weather_that_is_said_to_be_perfect_keeps_that_label(tmp_path):
    file = save(tmp_path, roof().to_frame().assign(t=7.0))
    assert load(file, forecast={"temp_air": "t"}, perfect_weather=True).perfect_weather


@pytest.mark.parametrize("in_runs", [(), (0,), (1,), (0, 1)])
def test_several_sources_are_averaged_and_kept_apart_with_or_without_runs(tmp_path, power, in_runs):
    files = []
    for at, (ghi, direction) in enumerate([(100, 350), (300, 30)]):
        table = pd.DataFrame({"g": ghi, "d": direction, "run": HOURS[at]}, HOURS[: 96 if at else 48])
        keys = {"issued_at": "run"} if at in in_runs else {}
        files.append(station(tmp_path, table, f"{at}.csv", forecast={"ghi": "g", "wind_direction": "d"}, **keys))
    data = load(power, weather=[files[0], files[1] | {"name": "second"}])

    def known(weather, hour):
        newest = Readings.of(weather).as_of(HOURS[5].timestamp())
        return {name: values[newest.time == HOURS[hour].timestamp()].item() for name, values in newest.columns.items()}

    assert data.sources == ("file1", "second")
    assert known(data.weather, 12) == {"ghi": 200, "wind_direction": 10, "ghi_file1": 100, "ghi_second": 300}
    assert known(data.weather, 60)["ghi"] == 300
    # A bundle of format 1 was taught that the first source counts.
    first_only = merge_sources(data.file_runs, Grid.of(data.site), range(0), (), averaged=False)
    assert known(first_only, 12) == {"ghi": 100, "wind_direction": 350}


@pytest.mark.parametrize(("unit", "kw"), [("kW", 2), ("MW", 2000), ("kWh", 8)])
def test_another_forecasters_power_is_read_in_the_unit_of_the_plants(tmp_path, unit, kw):
    file = save(tmp_path, roof().rename("p").to_frame().assign(vendor=2.0))
    power = {"column": "p", "unit": unit, **({"counter": False} if unit == "kWh" else {})}
    data = load(file, power=power, power_forecasts={"acme": "vendor"})
    assert data.site.power_forecasts == ("acme",)
    assert data.weather.loc[NOON, "power_forecast_acme"] == kw


def test_weather_that_plants_share_is_put_on_the_grid_once_until_it_changes(tmp_path, monkeypatch):
    placed, real = [], weather_sources._runs
    monkeypatch.setattr(weather_sources, "_runs", lambda *arguments: placed.append(1) or real(*arguments))
    power = roof(days=6)
    weather = [{"path": str(save(tmp_path, (100 * power).rename("ghi"), "weather.csv")), "forecast": {"ghi": "ghi"}}]
    whole, late = (load(save(tmp_path, power[at:], f"{at}.csv"), weather=weather).weather for at in (0, 300))
    pd.testing.assert_frame_equal(late, whole[300:])
    assert len(placed) == 1
    save(tmp_path, (10 * power).rename("ghi"), "weather.csv")
    assert load(tmp_path / "0.csv", weather=weather).weather["ghi"].max() == pytest.approx(10 * power.max())


def test_the_instants_of_a_newer_run_do_not_hide_the_last_mean_of_the_one_before(tmp_path):
    hours = HOURS[6:18]
    table = pd.DataFrame({"run": hours.floor("6h") - pd.Timedelta("1D"), "g": 500.0, "t": 10.0}, hours)
    forecast = {"ghi": {"column": "g", "interval_label": "beginning"}, "temp_air": "t"}
    weather = station(tmp_path, table, "runs.csv", issued_at="run", forecast=forecast)
    power = save(
        tmp_path, pd.DataFrame({"power_kw": 1.0}, pd.date_range(HOURS[0], periods=96, freq="30min", name="time"))
    )
    data = load(power, weather=[weather], interval_label="beginning")
    newest = Readings.of(data.weather).as_of(HOURS[6].timestamp())
    assert newest.on(int(HOURS[6].timestamp()), 1800, 24)["ghi"].tolist() == [500] * 24
