"""A short, recent file is read as the plant's history was, though it could not show how by itself."""

import pandas as pd
import pytest

from pvray.data.load import load_plant, load_recent
from pvray.errors import UserError
from pvray.experiment.plants import Plant
from tests.data.samples import assert_same, plant_at, roof, save

POWER = roof("2024-03-20", days=22)
APRIL, NIGHT = POWER["2024-04-02":"2024-04-04"], POWER["2024-04-05 00:00":"2024-04-05 03:00"]


def trained(file, **source):
    """Return the plant as a bundle stores it, and its site."""
    data = load_plant(plant := plant_at(file, **source), None, None)
    return Plant.model_validate_json(plant.with_conventions(data.conventions).model_dump_json()), data.site


def _day_first(power):
    return power.to_csv(date_format="%d/%m/%Y %H:%M")


def _counter(power):
    return (POWER.cumsum() / 4).rename("kWh")[power.index[0] - pd.Timedelta("15min") : power.index[-1]].to_csv()


@pytest.mark.parametrize(
    ("write", "recent"),
    [
        (_day_first, APRIL),
        (lambda power: power.to_csv(sep=";", decimal=",", float_format="%.3f"), POWER[POWER > 1][-9:].round(3)),
        (_counter, NIGHT),
    ],
    ids=["date order", "decimal mark", "counter"],
)
def test_what_a_short_file_leaves_open_is_settled_by_the_history(tmp_path, write, recent):
    plant, site = trained(save(tmp_path, write(POWER)))
    file = save(tmp_path, write(recent), "recent.csv")
    with pytest.raises(UserError):
        load_recent(plant_at(file), site)
    assert_same(load_recent(plant.relocated(lambda _: str(file)), site).measured["power_kw"].dropna().round(4), recent)


def test_a_weather_file_keeps_its_own_date_order(tmp_path):
    def write(power):
        return save(tmp_path, (power * 100).rename("ghi").to_csv(date_format="%m/%d/%Y %H:%M"), "weather.csv")

    plant, site = trained(
        save(tmp_path, _day_first(POWER)), weather={"path": str(write(POWER)), "observed": {"ghi": "ghi"}}
    )
    save(tmp_path, _day_first(APRIL))
    write(APRIL)
    assert_same(load_recent(plant, site).measured["ghi"], APRIL * 100)


def test_a_file_that_proves_another_order_is_read_in_that(tmp_path):
    plant, site = trained(save(tmp_path, _day_first(POWER)))
    save(tmp_path, POWER[:200].to_csv(date_format="%m/%d/%Y %H:%M"))
    assert_same(load_recent(plant, site).measured["power_kw"], POWER[:200])


def test_a_model_that_knew_no_label_keeps_its_stamps(tmp_path):
    file = save(tmp_path, POWER.rename_axis("Start time"))
    site = load_plant(plant_at(file, interval_label="instant"), None, None).site
    assert_same(load_recent(plant_at(file).with_conventions(()), site).measured["power_kw"], POWER)
