"""TabPFN (Hollmann et al., doi:10.1038/s41586-024-08328-6), which reads the training rows as its context."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from pvray.arrays import Floats
from pvray.errors import UserError
from pvray.models.contract import Job, Needs
from pvray.models.packing import Arrays, pack, unpack
from pvray.models.registry import family
from pvray.models.settings import OneOf
from pvray.models.tabular.base import TabularModel, TabularSettings, TrainingRows

WEIGHTS_VARIABLE = "PVRAY_TABPFN_WEIGHTS"
"""Names the checkpoint. It is not a setting, because a checkpoint can run code and a bundle must not choose one."""

_ROWS_AT_ONCE = 1000


class TabPfnSettings(TabularSettings):
    members: Annotated[int, OneOf(1, 2, 4, 8), Field(ge=1)] = 4
    max_rows: int = Field(3000, ge=100)


@family("tabpfn", TabPfnSettings, extra="tabpfn")
class TabPfn(TabularModel[TabPfnSettings]):
    """A pretrained Transformer for tables. Needs the tabpfn extra and its weights."""

    needs = Needs(gpus=1.0)
    takes_gaps = True

    context: Arrays
    regressor: Any

    def fit_rows(self, table: TrainingRows, job: Job) -> None:
        kept = np.linspace(0, len(table.y) - 1, job.scaled(len(table.y), least=100)).astype(int)
        self.context = {"x": table.x[kept], "y": table.y[kept]}
        self.move_to(job.device)
        job.progress(1)

    def predict_rows(self, x: Floats) -> tuple[Floats, Floats]:
        answers = [
            self.regressor.predict(part, output_type="main", quantiles=list(self.spec.levels))
            for part in np.array_split(x, len(x) // _ROWS_AT_ONCE + 1)
        ]
        quantiles = [np.stack(answer["quantiles"], axis=-1) for answer in answers]
        return np.concatenate([answer["mean"] for answer in answers]), np.concatenate(quantiles)

    def dump_rows(self) -> dict[str, bytes]:
        return {"context.safetensors": pack(self.context)}

    def restore_rows(self, files: Mapping[str, bytes]) -> None:
        self.context = unpack(files["context.safetensors"])
        self.move_to("cpu")

    def move_to(self, device: str) -> None:
        os.environ.setdefault("TABPFN_DISABLE_TELEMETRY", "1")
        try:
            from tabpfn import TabPFNRegressor
        except ImportError:
            raise UserError(
                "The tabpfn family needs an extra. Install it with: pip install '.[tabpfn]' in a clone of pvray"
            ) from None
        # Given no file, the library would download one.
        if not (weights := Path(os.environ.get(WEIGHTS_VARIABLE, ""))).is_file():
            raise UserError(
                f"The tabpfn family needs its weights. Set {WEIGHTS_VARIABLE} to the regressor's .ckpt file."
            )
        self.regressor = TabPFNRegressor(
            model_path=weights,
            n_estimators=self.settings.members,
            device=device,
            random_state=self.spec.seed,
            ignore_pretraining_limits=True,
        ).fit(self.context["x"], self.context["y"])
