"""Which plants of a fleet are a plant's neighbours. Their number is bounded, and with it the cost of a forecast."""

from collections.abc import Sequence

import numpy as np

from pvray.arrays import Floats
from pvray.site import Site

MOST_NEIGHBOURS = 32
RADIUS_KM = 200.0

_RINGS_KM = (6, 20, 60)
_KM_PER_DEGREE = 111.2


class FleetMap:
    """The positions of a fleet's plants. One that is throttled whenever the sun is good tells nothing of the sky."""

    def __init__(self, sites: Sequence[Site]) -> None:
        sites = [site for site in sites if site.throttled_until is None]
        self._ids = np.array([site.id for site in sites], dtype=object)
        self._positions = positions(sites)

    def neighbours_of(self, site: Site) -> tuple[str, ...]:
        """Return the ids of up to `MOST_NEIGHBOURS` other plants within `RADIUS_KM`.

        The nearest ones of a dense fleet would all lie under the same cloud. So the land is cut into four rings and
        four quarters, and each of those cells gives its nearest plant in turn.
        """
        east, north = offsets_km(site, self._positions)
        distance = np.hypot(east, north)
        nearest_first = np.argsort(distance, kind="stable")
        within = nearest_first[((distance <= RADIUS_KM) & (self._ids != site.id))[nearest_first]]

        quarter = np.rint(np.arctan2(east[within], north[within]) / (np.pi / 2)) % 4
        cell = 4 * np.searchsorted(_RINGS_KM, distance[within]) + quarter
        turn = np.zeros(len(within), int)
        for each in np.unique(cell):
            turn[cell == each] = np.arange(np.count_nonzero(cell == each))
        chosen = within[np.argsort(turn, kind="stable")[:MOST_NEIGHBOURS]]
        return tuple(self._ids[chosen])


def positions(sites: Sequence[Site]) -> Floats:
    """[plant, (latitude, longitude)]"""
    return np.array([(site.latitude, site.longitude) for site in sites]).reshape(-1, 2)


def offsets_km(site: Site, others: Floats) -> tuple[Floats, Floats]:
    """Return how far east and how far north of `site` the `positions` of other plants lie."""
    latitude, longitude = others.T
    degrees_east = (longitude - site.longitude + 180) % 360 - 180
    east = degrees_east * _KM_PER_DEGREE * np.cos(np.radians((latitude + site.latitude) / 2))
    return east, (latitude - site.latitude) * _KM_PER_DEGREE
