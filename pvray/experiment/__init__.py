"""The experiment file as frozen pydantic models."""

from pvray.experiment.file import Experiment, load_experiment

__all__ = ["Experiment", "load_experiment"]
