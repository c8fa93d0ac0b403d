"""What a finished run left in its folder, read once for all sections."""

from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from io import BytesIO

import pandas as pd

from pvray.bundle.run_folder import Ingested, RunFolder
from pvray.bundle.store import Bundle
from pvray.evaluation.scores import RANKED_BY, ROUTER, counterpart
from pvray.features.timeline import Timeline

SINGLE_KINDS = ("member", "standby", "baseline")
_SCORE_NAMES = {"nrmse": "nRMSE", "nmae": "nMAE", "pinball": "pinball loss"}


class Results:
    def __init__(self, folder: RunFolder) -> None:
        self.folder, self.record, self.board = folder, folder.record(), folder.leaderboard()
        self.scores, self.bundle = folder.scores(), Bundle.open(folder.bundle)
        self.manifest = self.bundle.manifest
        self.metric = RANKED_BY[self.manifest.router.minimise]
        self.metric_name = _SCORE_NAMES[self.metric]

    def row(self, model: str) -> pd.Series:
        """Return a model's row of the leaderboard."""
        return self.board.set_index("model").loc[model]

    def models(self, *kinds: str) -> list[str]:
        """List the models of these kinds, the best first."""
        return list(self.board["model"][self.board["kind"].isin(kinds)])

    @cached_property
    def overall(self) -> pd.DataFrame:
        """The scores of the whole test period, a row per plant and model."""
        return self.scores.metrics[self.scores.metrics["by"] == "all"]

    @cached_property
    def by_plant(self) -> pd.DataFrame:
        """The ranking score, with a column per model. The plant that the router forecast best comes first."""
        return self.overall.pivot_table(self.metric, "plant", "model").sort_values(ROUTER)

    @cached_property
    def by_day(self) -> pd.DataFrame:
        """The ranking score by plant and day, with a column per model."""
        return self.scores.daily.pivot_table(self.metric, ["plant", "day"], "model")

    @cached_property
    def days(self) -> pd.DatetimeIndex:
        return self.by_day.index.unique("day").sort_values()

    @cached_property
    def rival(self) -> str:
        """The single model that does best against the router, on the plants that it can forecast."""
        scores = self.by_plant
        return min(self.models(*SINGLE_KINDS), key=lambda name: (scores[name] - scores[self.counterpart(name)]).mean())

    def is_adapted(self, model: str) -> bool:
        """In a run of format 1 only the router is."""
        return bool(self.row(model).get("adapted", model == ROUTER and self.manifest.router.adapts))

    def counterpart(self, model: str) -> str:
        """Name the row of the router that `model` may fairly be compared with."""
        return counterpart(self.board.set_index("model"), model)

    @cached_property
    def featured(self) -> dict[str, str]:
        """The few plants that are charted, with the reason where there was a choice. A typical one comes first."""
        ranked = list(self.by_plant.index)
        if len(ranked) <= 3:
            return dict.fromkeys(sorted(ranked), "")
        return {ranked[len(ranked) // 2]: "median error", ranked[0]: "lowest error", ranked[-1]: "highest error"}

    @cached_property
    def plants(self) -> dict[str, Ingested]:
        with ThreadPoolExecutor(16) as pool:  # each is a request, on object storage
            return {plant.site.id: plant for plant in pool.map(self.folder.ingested, self.manifest.plants) if plant}

    def trials(self) -> pd.DataFrame:
        return pd.read_csv(BytesIO((self.folder.root / "trials.csv").read_bytes()))

    def forecasts(self, plant: str, columns: list[str]) -> pd.DataFrame:
        """Read the router's backtest of one plant."""
        filters = [("plant", "==", plant), ("model", "==", ROUTER)]
        return self.folder.backtest.read_parquet(columns=columns, filters=filters)

    def timeline(self, plant: str) -> Timeline:
        return self.folder.read_timeline(self.plants[plant])
