"""A recorded forecast as it stands now: under the plant's present availability. The ledger keeps it as issued."""

import numpy as np
import orjson

from pvray.bundle.manifest import Manifest
from pvray.serving.messages.answers import IF_AVAILABLE, daily_energy, dumps, recorded_steps
from pvray.serving.store.ledger import Entry


def as_it_stands(entry: Entry, manifest: Manifest) -> Entry:
    site, issued = manifest.plants[entry.plant].site, entry.json()
    if not site.availability and f'"{IF_AVAILABLE}"'.encode() not in issued:
        return entry
    answer = orjson.loads(issued)
    time = entry.start + site.step_seconds * np.arange(len(answer["time"]))
    whole = answer.pop(IF_AVAILABLE, None) or {key: answer[key] for key in ("forecast_kw", "quantiles", "unadapted_kw")}
    answer |= {key: site.derated(time, np.array(whole[key], float)) for key in ("forecast_kw", "unadapted_kw")}
    answer["quantiles"] = {level: site.derated(time, np.array(kw, float)) for level, kw in whole["quantiles"].items()}
    if (site.available_share(time) < 1).any():
        answer[IF_AVAILABLE] = whole
    levels = list(answer["quantiles"])
    steps = recorded_steps(answer, site, entry.start, entry.issued_at, levels)
    answer["daily_energy"] = daily_energy(steps, levels, manifest.totals)
    return entry._replace(answer=dumps(answer), data=entry.expanded_data(), compressed=False)
