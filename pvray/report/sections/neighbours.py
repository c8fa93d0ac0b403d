"""What the measurements of neighbouring plants gained, by lead time."""

from collections.abc import Iterator

import pandas as pd

from pvray.report.blocks import Note, Section, TableBlock, TableColumn
from pvray.report.results import Results


def neighbours(results: Results) -> Iterator[Section]:
    if (gain := results.folder.neighbour_gain()) is None:
        return
    if not results.manifest.spec.layout.neighbours:
        verdict = "The neighbours' measurements are not used, since validation shows no steady gain from them."
    elif gain.is_evident:
        verdict = "The neighbours' measurements are inputs of the models. They gained in every validation fold."
    else:
        verdict = "The neighbours' measurements are inputs, as task.neighbours asks. Validation shows no steady gain."

    table = pd.DataFrame(lead.model_dump() for lead in gain.by_lead)
    columns = [TableColumn("hours_ahead", "Hours ahead, up to", "g")]
    for score, name in (("nmae", "nMAE"), ("nrmse", "nRMSE")):
        table[f"{score}_gain"] = 1 - table[f"{score}_with"] / table[f"{score}_without"]
        columns += [
            TableColumn(f"{score}_without", f"{name} % without", ".2f"),
            TableColumn(f"{score}_with", f"{name} % with", ".2f"),
            TableColumn(f"{score}_gain", f"Gain in {name}", "+.1%"),
        ]
    caption = (
        "The errors of a quick LightGBM on the validation folds, with the neighbours and without. "
        "They compare with each other, and not with the leaderboard."
    )
    yield Section("Neighbours", [Note(verdict), TableBlock.of(table, columns, caption)])
