"""Sum up what is wrong with a plant's data."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from pvray.data.plant import Finding, PlantData
from pvray.data.quality.screening import Flag, Screened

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
    findings = [
        Finding(kind=str(flag.name).lower(), rows=n, message=_MESSAGES[flag]) for flag, n in counts.items() if n
    ]
    return merged([*data.findings, *findings])


def merged(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Add up the findings that say the same."""
    rows: Counter[tuple[str, str]] = Counter()
    for finding in findings:
        rows[finding.kind, finding.message] += finding.rows
    return tuple(Finding(kind=kind, rows=count, message=message) for (kind, message), count in rows.items())
