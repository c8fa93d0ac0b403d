"""From a meter's readings to mean power in kW on a grid."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from pvray.arrays import Bools, Floats, Ints
from pvray.cells import limits
from pvray.data.gathering import RawColumn, RawSeries, moment
from pvray.data.parsing import units
from pvray.data.parsing.questions import Question
from pvray.data.parsing.stamps import DAY
from pvray.data.plant import Finding
from pvray.data.quality.own_totals import check_counters
from pvray.data.resampling.counters import gains, increments, is_counter
from pvray.data.resampling.grid import Grid, Series, measured_on, phase_of, steadied, usual_step, whole_step
from pvray.data.resampling.uneven import Quantity, spacing_of, uneven_on, uneven_step
from pvray.data.resampling.unit_changes import in_one_unit
from pvray.errors import UserError
from pvray.experiment.source import CURTAILED, Conventions, Source, Spacing
from pvray.site import IntervalLabel
from pvray.values import format_duration, zone

_STEADY_READINGS = 6
_COUNTER = "a counter"
_SPACINGS: dict[Spacing, str] = {"regular": "", "uneven": " at uneven steps", "on_change": " written on change"}


@dataclass(frozen=True)
class Output:
    """A plant's power from the first stamp in its files to the last."""

    grid: Grid
    first: int
    """The number of the first cell."""
    kw: Floats
    meaning: str
    """What the file's numbers were taken for, in words."""
    label: IntervalLabel
    """Of the file's own stamps."""
    findings: tuple[Finding, ...]
    spacing: Spacing
    unit_factor: float
    """What the newest readings were multiplied by, where their unit changed under one header."""

    @property
    def from_counter(self) -> bool:
        return self.meaning.startswith(_COUNTER)

    @property
    def cells(self) -> Ints:
        return self.first + np.arange(len(self.kw))


def read_output(
    inverters: list[RawSeries],
    source: Source,
    *,
    step: int | None = None,
    timezone: str | None = None,
    onto: Grid | None = None,
    capacity_kw: float | None = None,
) -> Output:
    """Sum the inverters, on a grid with the given `step` or the data's own, or `onto` a grid that is already known.

    `capacity_kw` tells which part is right where the unit changes partway.
    """
    findings: list[Finding] = []
    columns = [(readings, column) for readings in inverters for column in readings.power.values()]
    converted = [_in_kw(readings, column, source, onto, findings) for readings, column in columns]
    parts = [series for series, _ in converted]
    coarsest = max(parts, key=lambda series: series.step)
    grid = onto or _grid_for(coarsest, step, timezone)
    if coarsest.step > grid.step and (onto is None or coarsest.spacing == "regular"):
        have, want = (format_duration(timedelta(seconds=seconds)) for seconds in (coarsest.step, grid.step))
        remedy = "Export finer readings" if onto else f"Set task.resolution to {have} or more"
        raise UserError(f"{inverters[0].name}: the readings are {have} apart, too far for a step of {want}. {remedy}.")
    ends = np.concatenate([grid.cells(series.known[[0, -1]]) for series in parts])
    first, count = int(ends.min()), int(np.ptp(ends)) + 1
    if count * grid.step > limits.MAX_YEARS * 365.25 * DAY:
        raise UserError(
            f"{inverters[0].name}: the inverters span more than {limits.MAX_YEARS} years. Check their dates."
        )
    middles, likely_factor = grid.middles(first + np.arange(count)), (source.conventions or Conventions()).unit_factor
    share_kw = capacity_kw and capacity_kw / len(parts)
    kw, factors = np.empty((len(parts), count)), set()
    for at, ((readings, _), series) in enumerate(zip(columns, parts, strict=True)):
        on_grid = (measured_on if series.spacing == "regular" else uneven_on)(grid, series, first, count)
        mended = in_one_unit(readings.name, middles, on_grid, share_kw, likely_factor or 1)
        kw[at] = mended.kw
        factors.add(mended.last_factor)
        findings += mended.findings or _against_counters(readings, mended.kw, grid.step)
    total = kw.sum(axis=0)
    if partial := int((np.isnan(total) & (kw > 0).any(axis=0)).sum()):
        message = "Where one of the summed inverters has no reading, the plant's power counts as missing."
        findings.append(Finding(kind="partial_sum", rows=partial, message=message))
    gaps = np.diff(coarsest.seconds, prepend=coarsest.seconds[0])
    if gaps.max() > 365 * DAY:
        message = f"There is no row for {gaps.max() // DAY:,} days before {moment(coarsest.seconds[gaps.argmax()])}."
        findings.append(Finding(kind="long_gap", rows=int(gaps.max() // grid.step), message=f"{message} Check it."))
    meaning = converted[0][1] + _SPACINGS[coarsest.spacing]
    unit_factor = factors.pop() if len(factors) == 1 else 1
    said = tuple(dict.fromkeys(findings))
    return Output(grid, first, total, meaning, parts[0].label, said, coarsest.spacing, unit_factor)


def without_curtailed(output: Output, inverters: list[RawSeries], source: Source) -> Output:
    """Mask each step in which any inverter was held down for any time: it says nothing of the available power."""
    if not source.curtailed:
        return output
    held = _curtailed_steps(output, inverters, source)
    message = "Output was curtailed. These readings are neither learned nor scored."
    findings = [Finding(kind="curtailed", rows=int(held.sum()), message=message)] if held.any() else []
    return replace(output, kw=np.where(held, np.nan, output.kw), findings=(*output.findings, *findings))


def withdrawn_steps(output: Output, inverters: list[RawSeries], source: Source) -> Bools:
    """Mark the steps that have no power because the table says so: they were curtailed, or their rows are blank.

    A step that merely has no row is not among them, since an export may leave out what an earlier one had.
    """
    withdrawn = _curtailed_steps(output, inverters, source) if source.curtailed else np.zeros(len(output.kw), bool)
    for readings in inverters:
        blank = np.any([np.isnan(column.raw) for column in readings.power.values()], axis=0)
        withdrawn |= _steps_with(blank, readings, output)
    return withdrawn & np.isnan(output.kw)


def _curtailed_steps(output: Output, inverters: list[RawSeries], source: Source) -> Bools:
    held = np.zeros(len(output.kw), bool)
    for readings in inverters:
        held |= _steps_with(np.nan_to_num(readings.weather[source.observed[CURTAILED]].raw) != 0, readings, output)
    return held


def _steps_with(marks: Bools, readings: RawSeries, output: Output) -> Bools:
    """Find the steps that any of the marked rows falls in."""
    step = usual_step(readings.seconds) or output.grid.step
    series = Series(steadied(readings.seconds, step), marks.astype(float), output.label, step)
    return measured_on(output.grid, series, output.first, len(output.kw)) > 0


def _in_kw(
    readings: RawSeries, column: RawColumn, source: Source, onto: Grid | None, findings: list[Finding]
) -> tuple[Series, str]:
    step = usual_step(readings.seconds) or (onto.step if onto else None)
    if step is None:
        raise UserError(f"{readings.name}: there is only one reading. Export a longer period.")
    if onto and step % onto.step == 0 and len(readings.seconds) < 8:
        step = onto.step
    if step > 3600:
        apart = format_duration(timedelta(seconds=step))
        raise UserError(f"{readings.name}: the readings are {apart} apart. Export them for every hour or more often.")
    seconds = steadied(readings.seconds, step)
    conversions = [units.POWER[unit or "kW"] for unit in column.units.categories]
    values = column.raw * np.array([conversion.scale for conversion in conversions])[column.units.codes]
    values *= source.power.scale
    unit = " and ".join(filter(None, column.units.categories))
    amounts = {units.POWER[unit].amount for unit in column.units.categories if unit}
    label = source.interval_label or readings.label
    if len(amounts) > 1:
        raise UserError(f"{readings.name}: some files hold power and some energy ({unit}). Export them all one way.")
    if amounts == {False}:
        if source.power.counter:
            raise UserError(f"{readings.name}: a counter holds energy, not {unit}. Set source.power.unit, like kWh.")
        series = Series(seconds, values, label or "instant", step)
        return _spaced(
            series, source, onto, "instants" if series.label == "instant" else "intervals"
        ), f"power in {unit}"

    step = _coarsest_step(seconds, values, step)
    counter = readings.counter if source.power.counter is None else source.power.counter
    if counter is None and (counter := is_counter(seconds, values)) is None:
        raise Question(
            f"{readings.name}: the {unit} could be a running total or the energy of each interval. "
            "Set source.power.counter to true or false.",
            "power.counter",
            ("false", "true"),
        )
    if counter:
        totals = Series(seconds, values, "beginning" if label == "beginning" else "ending", step)
        return _differenced(totals, source, onto, findings), f"{_COUNTER} in {unit}"
    label = label or (onto.label if onto else None)
    if label is None:
        message = (
            "Each stamp is taken for the beginning of the interval whose energy it gives. "
            "If it is the end, set source.interval_label to ending."
        )
        findings.append(Finding(kind="interval_label", rows=len(seconds), message=message))
    series = _spaced(Series(seconds, values, label or "beginning", step), source, onto, "intervals")
    lengths = series.lengths if series.spacing == "regular" else series.gaps
    return series._replace(values=values * (3600 / lengths)), f"energy per interval in {unit}"


def _spaced(series: Series, source: Source, onto: Grid | None, quantity: Quantity) -> Series:
    """Note how the readings are spaced. A short file is read as the plant's history was."""
    if onto and onto.label == "instant":
        return series
    spacing = source.conventions.spacing if source.conventions else None
    if spacing is None or spacing == "regular":
        spacing = spacing_of(series.seconds, series.values, series.step, quantity)
    if spacing == "regular":
        return series
    step = uneven_step(series.seconds, series.step, spacing)
    return series._replace(spacing=spacing, step=min(step, onto.step) if onto else step)


def _differenced(totals: Series, source: Source, onto: Grid | None, findings: list[Finding]) -> Series:
    """Turn a counter in kWh into mean power."""
    known = np.isfinite(totals.values)
    series = _spaced(totals, source, onto, "counter") if known.any() else totals
    if series.spacing == "regular":
        rates, resets = increments(series.seconds, series.values, series.step)
    else:
        seconds, (added, resets) = totals.seconds[known], gains(totals.values[known])
        rates = np.append(np.nan, added * (3600 / np.diff(seconds).clip(min=1)))
        series = series._replace(seconds=seconds, label="ending")
    if resets:
        findings.append(Finding(kind="reset", rows=resets, message="The counter resets or rolls over."))
    return series._replace(values=rates)


def _against_counters(readings: RawSeries, kw: Floats, step: int) -> list[Finding]:
    counted = [
        (name, gains(kwh[np.isfinite(kwh)])[0])
        for name, kwh in readings.counters.items()
        if is_counter(readings.seconds, kwh)
    ]
    return check_counters(float(np.nansum(kw.clip(min=0))) * step / 3600, counted, len(kw))


def _coarsest_step(seconds: Ints, energy: Floats, step: int) -> int:
    """Return the longest spacing that the logger keeps to while the plant works, since energy cannot be split finer."""
    gaps = np.where(np.abs(np.diff(energy)) > 0, np.diff(seconds), 0)
    if len(gaps) < _STEADY_READINGS:
        return step
    runs = np.lib.stride_tricks.sliding_window_view(gaps, _STEADY_READINGS)
    steady = runs[(runs == runs[:, :1]).all(axis=1), 0]
    return int(steady[steady <= 3600].max(initial=step))


def _grid_for(series: Series, step: int | None, timezone: str | None) -> Grid:
    step = step or whole_step(series.step)
    is_regular = series.spacing == "regular"
    phase = phase_of(series.seconds, series.step) if is_regular and step % series.step == 0 else None
    if step == series.step and phase is not None:
        return Grid(step, series.label, phase)
    # Whole hours are the plant's own, which in India or Adelaide lie between those of UTC.
    offset = zone(timezone or "UTC").utcoffset(datetime(2024, 1, 1)) or timedelta()
    phase = phase - round(offset.total_seconds()) // series.step * series.step if phase is not None else 0
    if not is_regular:
        return Grid(step, "ending", -round(offset.total_seconds()) % step)
    # A mean of instants is no instant, and it is known only when its interval ends.
    return Grid(step, "ending" if series.label == "instant" else series.label, phase % step)
