import numpy as np
import pytest

from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.models.physical import OperatingConditions, System, chain
from pvray.models.registry import get_family
from tests.models.plants import HOURLY, LATER, SITE, TABLE, by_day, constant_error, fit, fitted, mean_error
from tests.synthetic import make_site, make_spec, make_table, make_windows


def test_the_chain_matches_a_case_worked_by_hand():
    # The sun stands over a flat panel: 1000 W/m² in calm air at 25 °C warm it by 1000 / 25 kelvin.
    values = {"ghi": 1000, "dhi": 100, "temp_air": 25, "poa_global": np.nan}
    at = OperatingConditions(**{name: np.array([values.get(name, 0.0)]) for name in OperatingConditions._fields})
    assert chain(at, System(efficiency=0.9), -0.004) == pytest.approx(0.9 * (1 - 0.004 * 40))


@pytest.mark.parametrize(("weather", "share"), [(True, 0.5), (False, 0.8)])
def test_it_forecasts_a_new_plant_without_being_fitted(weather, share):
    windows = by_day(make_windows(SITE, TABLE, HOURLY, weather))
    point, quantiles = get_family("physical").build({}, make_spec(windows)).predict(windows).deliverable(windows)
    truth, scored = windows.truth(), windows.scored()
    assert mean_error(point, windows) < share * constant_error(windows)
    assert ((quantiles[..., 0] <= truth) & (truth <= quantiles[..., -1]))[scored].mean() > 0.8


def test_the_interval_widens_when_the_weather_forecast_is_missing():
    missing_weather = by_day(make_windows(SITE, TABLE.assign(ghi_forecast=np.nan), HOURLY))[490:]
    known, unknown = (
        np.ptp(fitted("physical").predict(windows).quantiles, axis=-1).mean() for windows in (LATER, missing_weather)
    )
    assert unknown > 1.3 * known


def test_it_finds_that_a_plant_faces_another_way_than_stated():
    windows = by_day(make_windows(SITE, make_table(make_site(azimuth=220.0)), HOURLY))
    assert fit("physical", windows).systems["roof"].azimuth_error == pytest.approx(40, abs=12)
    assert fit("physical", windows, fit_orientation=False).systems["roof"].azimuth_error == 0


def test_each_plant_has_its_own_losses_and_a_new_one_gets_the_fleets():
    def plant(name, share):
        return by_day(make_windows(make_site(name), TABLE.assign(power_kw=share * TABLE.power_kw), HOURLY))

    model = fit("physical", Windows.join([plant("clean", 1), plant("dirty", 0.6)]))
    clean, dirty, new = (model.predict(plant(name, 1)).point.mean() for name in ("clean", "dirty", "new"))
    assert dirty / clean == pytest.approx(0.6, abs=0.02)
    assert new / clean == pytest.approx(0.8, abs=0.02)


def test_plants_with_their_own_losses_and_mounts_get_the_same_together_as_alone():
    sites = [make_site("clean"), make_site("tracker", arrays=[{"tracking": "dual_axis"}]), make_site("dirty", tilt=10)]
    plants = [
        by_day(make_windows(site, TABLE.assign(power_kw=share * TABLE.power_kw), HOURLY))[:200]
        for site, share in zip(sites, (1, 0.8, 0.6), strict=True)
    ]
    model = fit("physical", fleet := Windows.join(plants))
    for together, alone in zip(model.predict(fleet), Prediction.join(map(model.predict, plants)), strict=True):
        np.testing.assert_array_equal(together, alone)
