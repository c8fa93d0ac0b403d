"""All that a package needs to add a model family. See docs/extending.md."""

from pvray.features.rows import row_names, rows
from pvray.features.windows import Windows
from pvray.models.contract import Explanation, Job, Model, Needs, Prediction, Spec, Transform
from pvray.models.neural.batch import Batch, Shape
from pvray.models.neural.layers.decoding import StepDecoder
from pvray.models.neural.model import NetworkModel
from pvray.models.neural.settings import NetworkSettings
from pvray.models.packing import pack, unpack
from pvray.models.registry import family
from pvray.models.settings import Between, OneOf, Settings
from pvray.models.tabular.base import TabularModel, TabularSettings, TrainingRows

Table = TrainingRows
"""Another name for `TrainingRows`."""

__all__ = [
    "Batch",
    "Between",
    "Explanation",
    "Job",
    "Model",
    "Needs",
    "NetworkModel",
    "NetworkSettings",
    "OneOf",
    "Prediction",
    "Settings",
    "Shape",
    "Spec",
    "StepDecoder",
    "Table",
    "TabularModel",
    "TabularSettings",
    "TrainingRows",
    "Transform",
    "Windows",
    "family",
    "pack",
    "row_names",
    "rows",
    "unpack",
]
