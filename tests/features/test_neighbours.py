import numpy as np
import pytest

from pvray.features.compaction import compacted
from pvray.features.layout import SURROUNDINGS
from pvray.features.neighbours.choice import MOST_NEIGHBOURS, FleetMap
from pvray.features.neighbours.clearness import Clearness, history_needed
from pvray.features.neighbours.surroundings import surroundings
from pvray.features.rows import rows
from pvray.features.timeline import Readings, seconds
from pvray.features.windows import Windows
from pvray.sky import sky
from tests.synthetic import make_site, make_table, make_windows

HOME = make_site("home")
TIME = seconds(make_table(HOME, days=20).index)
NOON = TIME[[15 * 24 + 11]]


def clearness(site, change=lambda power: power, span=(TIME[0], TIME[-1])):
    """A neighbour under a sky that is always clear."""
    power = change(site.capacity_kw * sky(site, int(TIME[0]), len(TIME)).clear_poa / 1250)
    return Clearness.of(site, Readings(TIME, {"power_kw": power}), span)


def around(*neighbours):
    return dict(zip(SURROUNDINGS, surroundings(HOME, neighbours, NOON)[0], strict=True))


def shaded(power):
    return np.where(NOON[0] - 3600 <= TIME, 0.3 * power, power)


WEST, EAST = make_site("west", longitude=10.5), make_site("east", longitude=11.5, capacity_kw=900.0, azimuth=120.0)


def test_a_cloud_in_the_west_shows_in_the_west_whatever_the_plants_size_and_orientation():
    seen = around(clearness(WEST, shaded), clearness(EAST))
    assert [seen[name] for name in ("west", "east", "north")] == pytest.approx([0.3, 1, 0.65], abs=0.03)


@pytest.mark.parametrize(("latency", "expected"), [(0, 0.3), (3600, 0.3), (3601, 1)])
def test_a_neighbours_reading_counts_once_it_has_arrived(latency, expected):
    late = WEST.model_copy(update={"latency_seconds": latency})
    assert around(clearness(late, shaded))["west"] == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("fault", [np.nan, 0.0, 2.0, 9999.0, "a third"])
def test_a_silent_dead_stuck_or_crippled_neighbour_changes_nothing(fault):
    def broken(power):
        return np.where(NOON[0] - 30 * 3600 < TIME, power / 3 if fault == "a third" else fault, power)

    sound = [clearness(EAST), clearness(make_site("north", latitude=48.3))]
    assert around(*sound, clearness(WEST, broken)) == around(*sound)


def test_the_history_that_a_neighbour_is_asked_for_gives_what_all_of_it_gives():
    cloudy = make_table(WEST, days=20)["power_kw"].to_numpy()
    whole = clearness(WEST, lambda _: cloudy)
    needed = clearness(WEST, lambda _: cloudy, history_needed(WEST, int(NOON[0]), int(NOON[0])))
    assert np.isfinite(list(around(whole).values())).all()
    assert around(needed) == around(whole)


def test_neighbours_are_bounded_in_number_and_not_all_next_door():
    street = [make_site(f"roof{at}", longitude=11 + at / 1e4) for at in range(100)]
    useless = [make_site("abroad", longitude=15.0), make_site("throttled", throttled_until=0)]
    chosen = FleetMap([HOME, *useless, *street, WEST]).neighbours_of(HOME)
    assert len(chosen) == MOST_NEIGHBOURS
    assert "west" in chosen
    assert not {"home", "abroad", "throttled"} & set(chosen)


def test_compacted_windows_read_the_same_from_less():
    some = make_windows(HOME, make_table(HOME))[np.array([200, 201, 400])]
    small = compacted(some, lookback=48)
    assert len(small.flat.truth) < len(some.flat.truth) / 5
    for read in (rows, Windows.truth, Windows.limit, lambda windows: windows.past(48)):
        np.testing.assert_array_equal(read(small), read(some))
