"""A past day in words, on the plant's own clock."""

from collections.abc import Iterator
from datetime import datetime

import numpy as np

from pvray.arrays import Bools, Floats
from pvray.evaluation.miss_causes import Reason, runs_of
from pvray.forecasting.past_days.evidence import PastDay
from pvray.values import format_amount, zone

_LEAST_SHARE = 0.05
_MOST_PERIODS = 3


def main_cause(day: PastDay) -> str:
    reason = day.diagnosis.reason
    return f"{reason.cause.value} ({reason.words})" if reason else "none, since the forecast did not miss"


def compared_steps(day: PastDay) -> Bools:
    return day.is_daylight & np.isfinite(day.measured_kw) & ~day.diagnosis.steps[Reason.SILENT]


def kwh(day: PastDay, kw: Floats, steps: Bools) -> float:
    return float(np.nansum(kw[steps]) * day.site.step_seconds / 3600)


def summary(day: PastDay) -> str:
    """Say how large the miss was."""
    point, steps = day.forecasts.point, compared_steps(day)
    if not steps.any():
        return f"{_energy(day, point, day.is_daylight)} were forecast, and there is no reading to hold against that."
    nmae = 100 * np.abs(day.measured_kw - point)[steps].mean() / day.site.capacity_kw
    where = "" if steps.sum() == day.is_daylight.sum() else "Where there are readings, "
    text = f"{where}{_energy(day, point, steps)} were forecast and {_energy(day, day.measured_kw, steps)} measured. "
    text += f"The mean miss in daylight was {nmae:.1f}% of capacity"
    if day.usual_nmae is None:
        return f"{text}."
    return f"{text}, {'no more than' if nmae <= day.usual_nmae else 'against'} the usual {day.usual_nmae:.1f}%."


def findings(day: PastDay) -> Iterator[str]:
    """Yield a sentence for each reason that counts, the main one first, and then what could not be told."""
    found, missed = day.diagnosis, day.diagnosis.missed_kwh
    outright = (Reason.SILENT, Reason.OUTAGE, Reason.CURTAILMENT, Reason.PLANNED, Reason.NO_HISTORY, Reason.NO_WEATHER)
    shares = {reason: energy / sum(missed.values()) for reason, energy in missed.items()}
    reasons = [reason for reason in shares if shares[reason] >= _LEAST_SHARE]
    reasons += [reason for reason in outright if found.steps[reason].any()]
    for reason in dict.fromkeys([*filter(None, [found.reason]), *reasons]):
        share = f", {shares[reason]:.0%} of the miss" if reason in shares else ""
        yield f"{reason.cause.value.capitalize()}{share}: {_detail(day, reason)}"
    if found.sky_from is None and Reason.SKY in missed:
        yield (
            "With no irradiance sensor and no readings from a plant nearby, a fault of part of the plant cannot be "
            "told from a duller sky."
        )


def _detail(day: PastDay, reason: Reason) -> str:
    found, compared = day.diagnosis, compared_steps(day)
    steps = found.steps.get(reason, compared)
    when, by = _periods(day, steps), "its sensor" if found.sky_from == "sensor" else "the plants nearby"
    promised = _energy(day, found.promised_kw, compared)
    match reason:
        case Reason.SKY if np.isnan(found.promised_kw[compared]).all():
            return "it has no irradiance, so its part cannot be told from the model's."
        case Reason.SKY if found.sky_from:
            allowed = _energy(day, found.allowed_kw, compared)
            return f"it promised {promised}, and the sky allowed {allowed}, going by {by}.{_timing(day)}"
        case Reason.SKY:
            return (
                f"it promised {promised}, and the plant gave {_energy(day, day.measured_kw, compared)}.{_timing(day)}"
            )
        case Reason.MODEL:
            forecast = _energy(day, day.forecasts.point, compared)
            return f"at some hours its inputs alone came nearer. It forecast {forecast}, and they promised {promised}."
        case Reason.OUTAGE:
            return f"it gave nothing {when}: an outage, or snow on the panels."
        case Reason.CURTAILMENT if np.isnan(day.measured_kw[steps]).all():
            return f"its readings are marked as curtailed {when}."
        case Reason.CURTAILMENT:
            level = format_amount(float(np.nanmean(day.measured_kw[steps])))
            return f"it was curtailed: its output was held at about {level} kW {when}."
        case Reason.PLANNED:
            return f"it had a planned outage or derating {when}."
        case Reason.YIELD:
            given, allowed = (_energy(day, kw, steps) for kw in (day.measured_kw, found.allowed_kw))
            return f"it gave {given} {when}, where the sky allowed {allowed}, going by {by}."
        case Reason.SILENT:
            marked = ", or its readings are marked as curtailed" if day.may_be_marked_curtailed else ""
            return f"the meter was silent or stuck {when}{marked}."
        case Reason.NO_HISTORY:
            return "the meter was silent for most of the 24 hours before the forecast was issued."
        case Reason.NO_WEATHER:
            return f"there was no weather forecast {when}."


def _timing(day: PastDay) -> str:
    """Say so where the day's totals hide most of the weather forecast's error."""
    found = day.diagnosis
    errors = (found.allowed_kw if found.sky_from else day.measured_kw) - found.promised_kw
    errors = errors[compared_steps(day) & np.isfinite(errors)]
    return " It was too high at some hours and too low at others." if 2 * abs(errors.sum()) < abs(errors).sum() else ""


def _energy(day: PastDay, kw: Floats, steps: Bools) -> str:
    return f"{format_amount(kwh(day, kw, steps))} kWh"


def _periods(day: PastDay, steps: Bools) -> str:
    site = day.site
    if steps[day.is_daylight].all():
        return "all day"
    half = 0 if site.interval_label == "instant" else site.step_seconds / 2
    middle = day.forecasts.time + site.seconds_to_middle
    periods = []
    for run in runs_of(steps):
        edges = (middle[run.start] - half, middle[run.stop - 1] + half)
        start, end = (f"{datetime.fromtimestamp(edge, zone(site.timezone)):%H:%M}" for edge in edges)
        periods.append(f"at {start}" if start == end else f"from {start} to {end}")
    return " and ".join(periods[:_MOST_PERIODS]) + (" and later" if len(periods) > _MOST_PERIODS else "")
