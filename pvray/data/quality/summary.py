"""Sum up what is wrong with a plant's data."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import date, datetime

import numpy as np

from pvray.data.plant import Finding, PlantData
from pvray.data.quality.screening import Flag, Screened
from pvray.data.site.size_changes import SizeChange, SizeRecord
from pvray.site import Site
from pvray.values import zone

_MESSAGES = {
    Flag.MISSING: "Power is missing in daylight.",
    Flag.SENTINEL: "Power is a code for no value.",
    Flag.IMPOSSIBLE: "Power is impossible for a plant of this size, and counts as missing.",
    Flag.STUCK: "Power repeats one value for hours, and counts as missing.",
    Flag.OUTAGE: "There is no output under a high sun, as in an outage or under snow. This is scored but not learned.",
    Flag.CLIPPED: "Power is clipped at the limit of an inverter or of the grid.",
    Flag.OVER_CAPACITY: "Power is above the capacity.",
    Flag.NEGATIVE: "Power is slightly negative, as a plant's own use makes it at night, and counts as zero.",
    Flag.AT_NIGHT: "There is output in the dark. Check source.timezone and the plant's position.",
    Flag.OUTLIER: "Power is an outlier by the settings under cleaning, and is hidden from the models' inputs.",
    Flag.FILLED: "Power is filled in the models' inputs: with zero at night, or as the settings under cleaning say.",
}


def summarise(data: PlantData, screened: Screened) -> tuple[Finding, ...]:
    """Add the counts of screening's flags to the findings of reading. `screened` may reach past the measurements."""
    flags = screened.flags[: len(data.measured)]
    counts = {flag: int(np.count_nonzero(flags & int(flag))) for flag in Flag}
    counts[Flag.MISSING] -= int(np.count_nonzero(flags & int(Flag.MISSING | Flag.FILLED) == Flag.MISSING | Flag.FILLED))
    if "capacity_kw" in data.site.estimated or any(finding.kind == "capacity" for finding in data.findings):
        del counts[Flag.OVER_CAPACITY]
    counts[Flag.MISSING] = max(counts[Flag.MISSING] - sum(f.rows for f in data.findings if f.kind == "curtailed"), 0)
    if any(finding.kind == "battery" for finding in data.findings):
        del counts[Flag.AT_NIGHT]
    findings = [
        Finding(kind=str(flag.name).lower(), rows=n, message=_MESSAGES[flag]) for flag, n in counts.items() if n
    ]
    return merged([*data.findings, *findings])


def size_findings(site: Site, sizes: SizeRecord, last: int) -> Iterator[Finding]:
    """Report each change of size that nobody stated. `last` is the end of the measurements."""
    changes = sizes.settled()
    for change, end in zip(changes, [*(change.start for change in changes[1:]), None], strict=False):
        rows = ((end or last) - change.start) // site.step_seconds
        if change.size != 1 and end is None:
            yield Finding(kind="size_change", rows=rows, message=size_message(site, change))
        elif change.size != 1 and end is not None:
            message = (
                f"From {local_date(site, change.start)} to {local_date(site, end)} the plant gave {change.size:.0%} of "
                f"its usual power. Forecasts followed that from {local_date(site, change.found_at)}."
            )
            yield Finding(kind="past_size_change", rows=rows, message=message)


def size_message(site: Site, change: SizeChange) -> str:
    start = local_date(site, change.start)
    remedy = "If it was extended," if change.size > 1 else "Check it for a fault. If it is meant to be smaller,"
    return (
        f"Since about {start} the plant gives {change.size:.0%} of its former power, and forecasts have followed that "
        f"since {local_date(site, change.found_at)}. {remedy} add the date and the new size to capacity_kw."
    )


def local_date(site: Site, solar_midnight: int) -> date:
    """Return the date of the day that begins at about this time."""
    return datetime.fromtimestamp(solar_midnight + 6 * 3600, zone(site.timezone)).date()


def merged(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Add up the findings that say the same."""
    rows: Counter[tuple[str, str]] = Counter()
    for finding in findings:
        rows[finding.kind, finding.message] += finding.rows
    return tuple(Finding(kind=kind, rows=count, message=message) for (kind, message), count in rows.items())
