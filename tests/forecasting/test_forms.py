import io
import json
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from pvray.cli.main import app
from pvray.errors import UserError
from pvray.features.timeline import seconds
from pvray.forecasting.forms import render
from pvray.forecasting.forms.bid import MarketDay
from pvray.forecasting.forms.profile import Curve, Profile
from pvray.forecasting.forms.solcast import solcast_site
from tests.synthetic import make_site, make_table

NOW = int(pd.Timestamp("2026-06-01T09:00Z").timestamp())


def written(form, site, curve, now, **market):
    content = render(form, Profile.of(site, [curve], now), now, MarketDay.of(**market))
    return pd.read_csv(io.BytesIO(content)) if form == "bid" else json.loads(content)


def hours(*kw):
    kw = np.array(kw, float)
    return Curve(NOW + 3600 * np.arange(len(kw)), kw, {0.05: 0.5 * kw, 0.5: kw, 0.95: 1.5 * kw}, NOW)


@pytest.mark.parametrize(("day", "quarters"), [("2026-03-29", 92), ("2026-06-02", 96), ("2026-10-25", 100)])
@pytest.mark.parametrize("label", ["instant", "beginning", "ending"])
@pytest.mark.parametrize("minutes", [5, 20, 60])
def test_a_days_energy_is_the_same_in_every_form(day, quarters, label, minutes):
    site = make_site(step=timedelta(minutes=minutes), interval_label=label)
    start, end = pd.date_range(day, periods=2, tz=site.timezone)
    kw = make_table(site, days=3, start=pd.Timestamp(day) - pd.Timedelta("1D"))["power_kw"]
    now = int(start.timestamp()) - 12 * 3600
    forms = {
        form: written(form, site, Curve(seconds(kw.index), kw.to_numpy()), now)
        for form in ("solcast", "evcc", "emhass", "home-assistant", "bid")
    }

    def total(by_stamp):
        return pd.Series(by_stamp.values(), pd.to_datetime(list(by_stamp)))[start:end].sum()

    found = [
        total({row["period_end"]: row["pv_estimate"] for row in forms["solcast"]["forecasts"]}) / 2,
        total({row["start"]: row["value"] for row in forms["evcc"]}) / 4000,
        total(forms["emhass"]["pv_power_forecast"]) / 4000,
        forms["home-assistant"]["energy_tomorrow_kwh"],
        1000 * forms["bid"]["energy_mwh"].sum(),
    ]
    assert found == pytest.approx([kw[start:end].sum() * minutes / 60] * 5, rel=1e-4)
    assert len(forms["bid"]) == forms["bid"]["start"].nunique() == quarters


@pytest.mark.parametrize(("label", "first"), [("ending", "10:00"), ("instant", "10:30"), ("beginning", "11:00")])
def test_the_interval_label_places_a_value(label, first):
    rows = written("evcc", make_site(interval_label=label), hours(0, 0, 4, 0, 0), NOW)
    lit = [row for row in rows if row["value"]]
    assert (lit[0]["start"], [row["value"] for row in lit]) == (f"2026-06-01T{first}:00Z", [4000] * 4)


def test_solcast_rows_are_end_stamped_with_bands_that_the_run_need_not_have():
    row = written("solcast", make_site(interval_label="beginning"), hours(4, 4), NOW)["forecasts"][0]
    assert (row["period_end"], row["period"], row["pv_estimate"]) == ("2026-06-01T09:30:00.0000000Z", "PT30M", 4)
    assert 2 < row["pv_estimate10"] < 4 < row["pv_estimate90"] < 6
    assert [solcast_site(make_site(azimuth=azimuth))["azimuth"] for azimuth in (90, 180, 270)] == [-90, 180, 90]


def test_a_forecast_that_ends_at_noon_neither_shines_all_night_nor_passes_for_a_day():
    site, curve = make_site(interval_label="beginning"), hours(4, 4)
    assert list(written("emhass", site, curve, NOW)["pv_power_forecast"].values())[-1] == 0
    flat = written("home-assistant", site, curve, NOW)
    assert (flat["power_now_w"], flat["energy_today_kwh"], flat["energy_tomorrow_kwh"]) == (4000, None, None)
    with pytest.raises(UserError, match="do not cover 2026-06-02"):
        written("bid", site, curve, NOW)


def test_a_bid_may_be_of_a_quantile_in_another_zone_and_step():
    market = {"timezone": "Asia/Tokyo", "step": "30min", "quantile": 0.05}
    bid = written("bid", make_site(), hours(*[4] * 48), NOW, **market)
    assert bid.iloc[0].tolist() == [1, "2026-06-02T00:00+09:00", "2026-06-02T00:30+09:00", 0.002, 0.001]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--format", "evc"], "Did you mean evcc"),
        (["--bid-step", "1h"], "--bid-step belongs to --format bid"),
        (["--format", "bid", "--bid-step", "7min"], "--bid-step: .*divide an hour"),
    ],
)
def test_a_wrong_flag_is_refused_before_anything_is_read(flags, message):
    with pytest.raises(UserError, match=message):
        CliRunner().invoke(app, ["forecast", "no-such-run", *flags], catch_exceptions=False)
