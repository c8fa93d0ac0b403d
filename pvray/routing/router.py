"""The fitted router: it predicts the members' errors, picks some, and blends what they forecast."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pvray.arrays import Bools, Floats
from pvray.experiment.learning import Objective, Policy
from pvray.features.rows import rows
from pvray.features.solar import index_scale
from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.models.lead_groups import ROUTER_LEADS
from pvray.models.packing import pack, unpack
from pvray.routing.calibration import Calibration
from pvray.routing.policies import Policies
from pvray.routing.predictor import ErrorPredictor, PredictorSettings
from pvray.values import Value


class RouterPlan(Value):
    """The router's part of the manifest."""

    members: tuple[str, ...]
    minimise: Objective
    max_models: int
    policy: Policy
    policies: Policies
    predictor: PredictorSettings
    uses_recent_errors: bool
    adapts: bool
    validation: dict[Policy, float]
    """Each policy's cross-validated loss, in % of capacity."""


@dataclass(frozen=True)
class Router:
    plan: RouterPlan
    predictor: ErrorPredictor
    calibration: Calibration

    def expected_errors(self, windows: Windows, recent: Floats | None = None) -> Floats:
        """[window, step, member] per unit of capacity. `recent` is [window, member], from `recent_errors`."""
        if not self.plan.uses_recent_errors:
            recent = None
        elif recent is None:
            recent = np.full((len(windows), len(self.plan.members)), np.nan, np.float32)
        return expected_errors(self.predictor, windows, recent, len(self.plan.members))

    def weights(self, windows: Windows, errors: Floats, able: Bools, policy: Policy | None = None) -> Floats:
        """[window, step, member]. A policy that is named is shown as it is defined, free of `max_models`."""
        most = None if policy else self.plan.max_models
        daytime = windows.daytime()
        return self.plan.policies.weights(
            policy or self.plan.policy, errors, ROUTER_LEADS.of(windows), daytime, able, most
        )

    def dump(self) -> dict[str, bytes]:
        return {"errors.cbm": self.predictor.dump(), "calibration.safetensors": pack(vars(self.calibration))}

    @classmethod
    def restore(cls, plan: RouterPlan, files: Mapping[str, bytes]) -> "Router":
        calibration = Calibration(**unpack(files["calibration.safetensors"]))
        return cls(plan, ErrorPredictor.restore(files["errors.cbm"]), calibration)


def predictor_inputs(windows: Windows, use: Bools, recent: Floats | None) -> Floats:
    """[row, feature] for the targets in `use`. Recent errors go in as they are and relative to their mean."""
    x = rows(windows)[use]
    if recent is None:
        return x
    known = np.isfinite(recent)
    mean = np.nansum(recent, axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
    return np.hstack([x, np.hstack([recent, recent - mean])[np.nonzero(use)[0]]], dtype=np.float32)


def error_scale(windows: Windows) -> Floats:
    """[window, step]. Errors are learned relative to the clear sky, so that they carry over between seasons."""
    return index_scale(windows.solar("clear_power"))


def expected_errors(predictor: ErrorPredictor, windows: Windows, recent: Floats | None, members: int) -> Floats:
    daytime = windows.daytime()
    errors = np.zeros((*daytime.shape, members), np.float32)
    if daytime.any():
        errors[daytime] = (
            predictor.predict(predictor_inputs(windows, daytime, recent)) * error_scale(windows)[daytime][:, None]
        )
    return errors


def blend(weights: Floats, forecasts: Prediction) -> Prediction:
    """Weight the members' forecasts, which have a first axis of members and may be NaN where they have no weight."""
    point, quantiles = np.zeros_like(forecasts.point[0]), np.zeros_like(forecasts.quantiles[0])
    for member in np.flatnonzero(weights.any(axis=(0, 1))):
        weight = weights[..., member]
        point += np.where(weight > 0, weight * forecasts.point[member], 0)
        quantiles += np.where(weight[..., None] > 0, weight[..., None] * forecasts.quantiles[member], 0)
    return Prediction(point, quantiles)
