"""A bid file: one market day, midnight to midnight in the market's zone, at the market's step."""

from datetime import date, datetime, timedelta

import numpy as np
from pydantic import ValidationError, field_validator

from pvray.errors import UserError
from pvray.experiment.task import Level
from pvray.forecasting.forms.profile import Profile, span_of
from pvray.values import Duration, Value, ZoneName, describe, format_duration, zone


class NotCovered(UserError):
    """No forecast covers the whole market day."""


class MarketDay(Value):
    day: date | None = None
    """By default tomorrow."""
    timezone: ZoneName | None = None
    """By default the plant's."""
    step: Duration = timedelta(minutes=15)
    quantile: Level | None = None
    """By default the point forecast."""

    @classmethod
    def of(cls, **given: object) -> "MarketDay":
        """Take the values that are not None."""
        try:
            return cls.model_validate({name: value for name, value in given.items() if value is not None})
        except ValidationError as error:
            raise UserError(describe(error, cls)) from None

    @field_validator("day")
    @classmethod
    def _in_range(cls, day: date) -> date:
        if not 1970 < day.year < 2200:
            raise ValueError(f"{day} is outside the years 1971 to 2199. Check it")
        return day

    @field_validator("step")
    @classmethod
    def _divides_an_hour(cls, step: timedelta) -> timedelta:
        if step % timedelta(minutes=1) or timedelta(hours=1) % step:
            raise ValueError("it must be whole minutes that divide an hour, like 15min or 1h")
        return step


def bid_file(profile: Profile, now: int, market: MarketDay) -> str:
    """A day has 92 or 100 quarter-hours when the clocks change, and the offsets tell the repeated hour apart."""
    timezone, step = market.timezone or profile.timezone, round(market.step.total_seconds())
    day = market.day or datetime.fromtimestamp(now, zone(timezone)).date() + timedelta(days=1)
    start, end = span_of(timezone, day)
    if (end - start) % step:
        raise UserError(f"step: {day} in {timezone} is no whole number of {format_duration(market.step)}. Use 30min.")
    if market.quantile is not None and market.quantile not in profile.quantiles and len(profile.quantiles) < 2:
        raise UserError("quantile: this forecast has too few quantiles to read others from. Set task.quantiles.")
    edges = np.arange(start, end + 1, step)
    stamps = [datetime.fromtimestamp(edge, zone(timezone)).isoformat(timespec="minutes") for edge in edges.tolist()]
    megawatts = profile.means(edges, market.quantile) / 1000
    if len(missing := np.flatnonzero(np.isnan(megawatts))):
        raise NotCovered(
            f"day: the forecasts do not cover {day} whole; the first period without one starts at "
            f"{stamps[missing[0]]}. Ask once that day's forecast is issued, or lengthen task.horizon."
        )
    rows = (
        f"{at + 1},{stamps[at]},{stamps[at + 1]},{_plain(mw)},{_plain(mw * step / 3600)}\n"
        for at, mw in enumerate(megawatts)
    )
    return "period,start,end,power_mw,energy_mwh\n" + "".join(rows)


def _plain(number: float) -> str:
    return np.format_float_positional(number, precision=9, trim="-")
