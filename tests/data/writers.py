"""Write a known series as meters and portals do. `energy` is in kWh, indexed by each interval's start in UTC."""

import pandas as pd

from tests.data.samples import roof


def whole_days(zone: str, start: str = "2024-05-13", days: int = 3, step: str = "30min") -> pd.Series:
    """Return the roof's mean power in kW from one midnight in `zone` to another, indexed by start in UTC."""
    first, last = (pd.Timestamp(start, tz=zone) + pd.DateOffset(days=n) for n in (0, days))
    time = pd.date_range(first, last, freq=step, inclusive="left").tz_convert("UTC").rename("time")
    return roof(start, days + 1, step).iloc[: len(time)].set_axis(time)


def in_kwh(power: pd.Series) -> pd.Series:
    return power * ((power.index[1] - power.index[0]) / pd.Timedelta("1h"))


def nem12(
    channels: dict[str, pd.Series], meter: str = "4102000042", unit: str = "kWh", zone: str = "Etc/GMT-10"
) -> str:
    lines = ["100,NEM12,202406010815,MDPX,RETX"]
    for suffix, energy in channels.items():
        local = energy.tz_convert(zone) * (1000 if unit.lower() == "wh" else 1)
        minutes = (local.index[1] - local.index[0]) // pd.Timedelta("1min")
        lines.append(f"200,{meter},{''.join(channels)},1,{suffix},N1,M42,{unit},{minutes},")
        for day, values in local.groupby(local.index.date):
            lines.append(f"300,{day:%Y%m%d},{','.join(f'{value:.8f}' for value in values)},A,,,20240601031500,")
    return "\n".join([*lines, "900", ""])


def green_button(channels: dict[int, pd.Series], exponent: int = -3) -> str:
    """`channels` are keyed by flowDirection. The reading types come last, in the opposite order."""

    def entry(content: str, **links: str) -> str:
        tags = "".join(f'<link rel="{rel.rstrip("_")}" href="{href}"/>' for rel, href in links.items())
        return f"<entry>{tags}<content>{content}</content></entry>"

    entries, types = [], []
    for direction, energy in channels.items():
        own, seconds = f"User/7/UsagePoint/9/MeterReading/{direction}", (energy.index[1] - energy.index[0]).seconds
        readings = "".join(
            f"<espi:IntervalReading><espi:timePeriod><espi:duration>{seconds}</espi:duration>"
            f"<espi:start>{time.timestamp():.0f}</espi:start></espi:timePeriod>"
            f"<espi:value>{kwh * 1000 / 10**exponent:.2f}</espi:value></espi:IntervalReading>"
            for time, kwh in energy.items()
        )
        blocks, kind = f"{own}/IntervalBlock", f"ReadingType/{direction}"
        entries.append(entry("<espi:MeterReading/>", self=own, related=blocks, related_=kind))
        entries.append(entry(f"<espi:IntervalBlock>{readings}</espi:IntervalBlock>", up=blocks))
        keys = {"accumulationBehaviour": 4, "flowDirection": direction, "powerOfTenMultiplier": exponent, "uom": 72}
        fields = "".join(f"<espi:{key}>{value}</espi:{key}>" for key, value in keys.items())
        types.insert(0, entry(f"<espi:ReadingType>{fields}</espi:ReadingType>", self=kind))
    namespaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:espi="http://naesb.org/espi"'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<feed {namespaces}>{"".join(entries + types)}</feed>'
