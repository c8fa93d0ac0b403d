"""How the search went, and which settings mattered."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
from sklearn.ensemble import RandomForestRegressor

from pvray.report import charts
from pvray.report.blocks import Chart, Details, Note, ReportBlock, Section, TableBlock, TableColumn, counted
from pvray.report.results import Results
from pvray.report.sections.routing import LOSSES

FEWEST_TRIALS = 12
_LEAST_EXPLAINED = 0.2  # out-of-bag R², under which the ranking would be that of noise
_PREFIX = "settings."
_MOST_SHOWN = 10
_MOST_CHANGED = 5


def search(results: Results) -> Section:
    trials = results.trials()
    if trials.empty:
        return Section("Search", [Note("The budget allowed no trial, so each family has its first settings.")])
    scored = trials[trials["probe_score"].notna() & (trials["status"] != "failed")]
    ends = ", ".join(f"{count} {status.replace('_', ' ')}" for status, count in trials["status"].value_counts().items())
    note = Note(
        f"{counted(len(trials), 'trial')} in {trials['ended_at_seconds'].max():,.0f} seconds: {ends}. "
        f"A loss is the {LOSSES[results.manifest.router.minimise]}, in % of capacity, from before the test period."
    )
    blocks: list[ReportBlock] = [note]
    if len(scored):
        # A tryout's probe is cheaper than the others, so its loss does not compare with theirs.
        is_tryout = scored["origin"] == "tryout" if "origin" in scored else pd.Series(False, scored.index)
        finished = scored[scored["folds"] == scored["folds"].max()]
        colour = charts.colours([*results.manifest.members, *finished["family"]])
        beaten = scored.index[is_tryout & ~scored.get("winner", is_tryout)]
        blocks += [_progress(finished, colour), *_costs(finished, colour), _families(trials.drop(beaten), scored)]
        if is_tryout.any():
            blocks.append(_tryouts(scored[is_tryout]))
        blocks += _importances(scored[~is_tryout])
    if len(failed := trials[trials["status"] == "failed"]):
        table = TableBlock.of(failed.head(_MOST_SHOWN), [TableColumn("trial", "Trial"), TableColumn("error", "Error")])
        blocks.append(Details(f"{counted(len(failed), 'failed trial')}", [table]))
    return Section("Search", blocks)


def importance(trials: pd.DataFrame) -> pd.Series | None:
    """Return each setting's share in explaining the order of one family's probe losses, the largest first.

    It is None where a forest on the settings cannot foretell the order of trials that it has not seen.
    """
    settings = _settings(trials)
    inputs = pd.DataFrame(
        {
            name: values.rank() if pd.api.types.is_numeric_dtype(values) else values.factorize()[0]
            for name, values in settings.loc[:, settings.nunique() > 1].items()
        },
        settings.index,
    )
    if inputs.empty:
        return None
    forest = RandomForestRegressor(64, min_samples_leaf=2, oob_score=True, random_state=0)
    if forest.fit(inputs, trials["probe_score"].rank()).oob_score_ < _LEAST_EXPLAINED:
        return None
    shares = pd.Series(100 * forest.feature_importances_, inputs.columns).sort_values(ascending=False)
    return shares if shares.any() else None


def _settings(trials: pd.DataFrame) -> pd.DataFrame:
    """Take one family's settings. A column that another family fills with words is read as numbers again."""
    table = (
        trials.filter(like=_PREFIX).dropna(axis=1, how="all").rename(columns=lambda name: name.removeprefix(_PREFIX))
    )
    numbers = table.apply(pd.to_numeric, errors="coerce")
    return table.assign(**numbers.loc[:, numbers.count() == table.count()])


def _progress(finished: pd.DataFrame, colour: Mapping[str, str]) -> Chart:
    finished = finished.sort_values("ended_at_seconds")
    best = charts.line("best so far", finished["ended_at_seconds"], finished["score"].cummin(), charts.INK, 1.2)
    best["mode"], best["line"]["shape"] = "lines", "hv"
    folds = int(finished["folds"].max())
    caption = f"The trials that were scored on {counted(folds, 'fold')}." if folds else "No trial got past its probe."
    figure, beyond = _losses(finished, "ended_at_seconds", charts.axis("seconds into the search"), colour, best)
    return Chart("Progress", figure, caption + beyond, True)


def _costs(finished: pd.DataFrame, colour: Mapping[str, str]) -> Iterator[Chart]:
    if "forecast_ms" not in finished or len(timed := finished[finished["forecast_ms"] > 0]) < 2:
        return
    timed = timed.sort_values("forecast_ms")
    front = charts.line("best for the time", timed["forecast_ms"], timed["score"].cummin(), charts.INK, 1.2)
    front["mode"], front["line"]["shape"] = "lines", "hv"
    figure, beyond = _losses(timed, "forecast_ms", charts.axis("CPU ms for one forecast", type="log"), colour, front)
    caption = "The same trials, by the time that the model alone takes. Preparing its inputs comes on top."
    yield Chart("Loss against cost", figure, caption + beyond, True)


def _losses(
    trials: pd.DataFrame, x: str, axis: Mapping[str, Any], colour: Mapping[str, str], line: charts.Trace
) -> tuple[dict[str, Any], str]:
    """Draw a dot for each trial, and say how many are off the scale. One that diverged would flatten the others."""
    dots = [
        charts.dots(name, own[x], own["score"], colour[name], own["trial"]) for name, own in trials.groupby("family")
    ]
    ceiling = 2 * trials["score"].median()
    beyond = int((trials["score"] > ceiling).sum())
    limits = {"range": [0.95 * trials["score"].min(), ceiling]} if beyond else {}
    figure = charts.figure([line, *dots], axis, charts.axis("loss, %", **limits), 320, hovermode="closest")
    return figure, f" Off the scale: {counted(beyond, 'trial')}." if beyond else ""


def _tryouts(tryouts: pd.DataFrame) -> Details:
    table = tryouts.sort_values(["folds", "team_gain"], ascending=False)
    columns = [
        TableColumn("family", "Family"),
        TableColumn("folds", "Folds", ".0f"),
        TableColumn("score", "Own loss %", ".2f"),
        TableColumn("team_gain", "Team's gain %", "+.2f"),
        TableColumn("forecast_ms", "ms per forecast", ".1f"),
        TableColumn("cpu_seconds", "CPU s", ",.0f"),
    ]
    caption = (
        "The gain is that of the best team of up to four with the family, over the best without, allowing for their "
        "time per forecast. With no folds it rests on a tenth of the training, and only ranks the families."
    )
    joined = ", ".join(table.loc[table["winner"], "family"]) or "none"
    summary = f"Tryouts of {len(table)} further {'family' if len(table) == 1 else 'families'}: {joined} joined"
    return Details(summary, [TableBlock.of(table, columns, caption)])


def changes(trials: pd.DataFrame) -> pd.Series:
    """Return by how many % one family's probe loss moved from its first trial's, by the few settings that differed."""
    settings, losses = _settings(trials), trials["probe_score"]
    moved = {}
    for at in settings.index[1:]:
        differing = settings.loc[at][settings.loc[at].astype(str) != settings.iloc[0].astype(str)]
        if 0 < len(differing) <= _MOST_CHANGED:
            moved[_spelled(differing)] = 100 * (losses[at] / losses.iloc[0] - 1)
    return pd.Series(moved, dtype=float)


def _spelled(settings: pd.Series) -> str:
    return ", ".join(
        f"{name}={f'{value:g}' if isinstance(value, float) else value}" for name, value in settings.items()
    )


def _families(trials: pd.DataFrame, scored: pd.DataFrame) -> TableBlock:
    winners = scored[scored["winner"]] if "winner" in scored else scored  # in format 1 the lowest loss won
    best = (
        winners.sort_values(["folds", "score"], ascending=[False, True]).drop_duplicates("family").set_index("family")
    )
    best["chosen"] = [_spelled(_settings(best.loc[[family]]).iloc[0]) for family in best.index]
    spent = trials.groupby("family").agg(trials=("trial", "size"), cpu=("cpu_seconds", "sum"))
    columns = [
        TableColumn("family", "Family"),
        TableColumn("trials", "Trials", ",.0f"),
        TableColumn("cpu", "CPU s", ",.0f"),
        TableColumn("score", "Winner's loss %", ".2f"),
        TableColumn("folds", "Folds", ".0f"),
        TableColumn("chosen", "Winner's settings"),
    ]
    table = pd.concat([best[["score", "folds", "chosen"]], spent], axis=1).reset_index()
    caption = "Losses can be compared only where they cover as many folds."
    if "winner" in scored:
        caption += " A family's first settings win unless others were clearly better, or as good in half the time."
    return TableBlock.of(table, columns, caption)


def _importances(scored: pd.DataFrame) -> Iterator[ReportBlock]:
    few, unclear = [], []
    moved: dict[str, float] = {}
    for family, own in scored.groupby("family"):
        if len(own) < FEWEST_TRIALS:
            few.append(family)
            moved |= {f"{family}: {settings}": change for settings, change in changes(own).items()}
        elif (shares := importance(own)) is None:
            unclear.append(family)
        else:
            top = shares.head(_MOST_SHOWN)
            figure = charts.ranking(top.index, {"importance": top}, "importance, %")
            caption = f"A rough guide, from a random forest on the probe losses of {len(own)} trials."
            yield Chart(f"Settings that mattered for {family}", figure, caption)
    if moved:
        largest = pd.Series(moved).sort_values(key=abs).tail(2 * _MOST_SHOWN).sort_values()
        figure = charts.ranking(largest.index, {"change": largest}, "change of the probe loss, %")
        caption = "Each trial against its family's first. Lower is better, and one probe is a noisy measure."
        yield Chart("What other settings did", figure, caption, True)
    if few:
        yield Note(f"There are too few trials (under {FEWEST_TRIALS}) to rank the settings of {', '.join(few)}.")
    if unclear:
        yield Note(f"No setting clearly mattered for {', '.join(unclear)}.")
