"""The periods in which a plant is planned to be out of service, or to have only part of its capacity."""

from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np
from pydantic import ConfigDict, Field

from pvray.errors import UserError
from pvray.site import Derating, Site
from pvray.values import LocalTime, Value, zone


class AvailablePeriod(Value):
    """From `from` until before `to`. Both are in the plant's zone, unless they have an offset."""

    model_config = ConfigDict(serialize_by_alias=True)

    start: LocalTime = Field(alias="from")
    end: LocalTime = Field(alias="to")
    available_kw: float = Field(ge=0)
    """Of the plant's capacity."""


def with_availability(site: Site, periods: Sequence[AvailablePeriod]) -> Site:
    """Refuse periods that are reversed, that overlap, or that have more than the plant's capacity."""

    def seconds(time: datetime) -> int:
        if not 1970 < time.year < 2200:
            raise UserError(f"availability: {time:%Y-%m-%d} is outside the years 1971 to 2199. Check it.")
        return int((time if time.tzinfo else time.replace(tzinfo=zone(site.timezone))).timestamp())

    def named(period: Derating) -> str:
        start, end = (datetime.fromtimestamp(time, zone(site.timezone)) for time in period[:2])
        return f"the period of {site.id} from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}"

    deratings = sorted(Derating(seconds(each.start), seconds(each.end), each.available_kw) for each in periods)
    for period in deratings:
        if period.end <= period.start:
            raise UserError(f"availability: {named(period)} does not end after it begins. Check from and to.")
        capacity_kw = site.capacity_kw * float(site.stated_size(np.array([period.start]))[0])
        if period.available_kw > capacity_kw * (1 + 1e-6):
            raise UserError(
                f"availability: {named(period)} has {period.available_kw:g} kW, which is more than the capacity of "
                f"{capacity_kw:g} kW. Give what is left of that, in kW."
            )
    for earlier, later in pairwise(deratings):
        if later.start < earlier.end:
            raise UserError(f"availability: {named(earlier)} overlaps {named(later)}. End one where the other begins.")
    return site.model_copy(update={"availability": tuple(deratings)})


def periods_of(site: Site) -> list[AvailablePeriod]:
    return [
        AvailablePeriod.model_validate(
            {"from": datetime.fromtimestamp(start, UTC), "to": datetime.fromtimestamp(end, UTC), "available_kw": kw}
        )
        for start, end, kw in site.availability
    ]
