"""How the search went, and which settings mattered."""

from collections.abc import Iterator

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


def search(results: Results) -> Section:
    trials = results.trials()
    scored = trials[trials["probe_score"].notna() & (trials["status"] != "failed")]
    ends = ", ".join(f"{count} {status.replace('_', ' ')}" for status, count in trials["status"].value_counts().items())
    note = Note(
        f"{counted(len(trials), 'trial')} in {trials['ended_at_seconds'].max():,.0f} seconds: {ends}. "
        f"A loss is the {LOSSES[results.manifest.router.minimise]}, in % of capacity, from before the test period."
    )
    blocks = [note, _progress(results, scored), _families(trials, scored), *_importances(scored)]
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


def _progress(results: Results, scored: pd.DataFrame) -> Chart:
    scored = scored.sort_values("ended_at_seconds")
    seconds, loss = scored["ended_at_seconds"], scored["probe_score"]
    colour = charts.colours([*results.manifest.members, *scored["family"]])
    best = charts.line("best so far", seconds, loss.cummin(), charts.INK, 1.2)
    best["mode"], best["line"]["shape"] = "lines", "hv"
    traces = [
        charts.dots(family, own["ended_at_seconds"], own["probe_score"], colour[family], own["trial"])
        for family, own in scored.groupby("family")
    ]
    # One trial that diverged would flatten all the others.
    ceiling = 2 * loss.median()
    limits = {"range": [0.95 * loss.min(), ceiling]} if (beyond := int((loss > ceiling).sum())) else {}
    figure = charts.figure(
        [best, *traces],
        charts.axis("seconds into the search"),
        charts.axis("probe loss, %", **limits),
        320,
        hovermode="closest",
    )
    caption = "Every trial starts with the same cheap probe; the promising ones go on to full folds."
    return Chart("Progress", figure, caption + (f" Off the scale: {counted(beyond, 'trial')}." if beyond else ""), True)


def _families(trials: pd.DataFrame, scored: pd.DataFrame) -> TableBlock:
    winners = scored[scored["winner"]] if "winner" in scored else scored  # in format 1 the lowest loss won
    best = (
        winners.sort_values(["folds", "score"], ascending=[False, True]).drop_duplicates("family").set_index("family")
    )
    best["chosen"] = [
        ", ".join(f"{name}={f'{value:g}' if isinstance(value, float) else value}" for name, value in row.items())
        for row in (_settings(best.loc[[family]]).iloc[0] for family in best.index)
    ]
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
        caption += " A family's first settings win unless others were clearly better, in every fold."
    return TableBlock.of(table, columns, caption)


def _importances(scored: pd.DataFrame) -> Iterator[ReportBlock]:
    few, unclear = [], []
    for family, own in scored.groupby("family"):
        if len(own) < FEWEST_TRIALS:
            few.append(family)
        elif (shares := importance(own)) is None:
            unclear.append(family)
        else:
            top = shares.head(_MOST_SHOWN)
            figure = charts.ranking(top.index, {"importance": top}, "importance, %")
            caption = f"A rough guide, from a random forest on the probe losses of {len(own)} trials."
            yield Chart(f"Settings that mattered for {family}", figure, caption)
    if few:
        yield Note(
            f"There are too few trials (under {FEWEST_TRIALS}) to tell which settings mattered for {', '.join(few)}."
        )
    if unclear:
        yield Note(f"No setting clearly mattered for {', '.join(unclear)}.")
