"""The fitted router: it predicts the members' errors, picks some, and blends what they forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Floats
from pvray.experiment.learning import Objective, Policy
from pvray.features.rows import rows
from pvray.features.solar import index_scale
from pvray.features.weather import weather_names
from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.models.lead_groups import ROUTER_LEADS
from pvray.models.packing import pack, unpack
from pvray.routing.calibration import Calibration
from pvray.routing.policies import Policies
from pvray.routing.predictor import ErrorPredictor, PredictorSettings, RememberingPredictor
from pvray.routing.situations import Presence
from pvray.routing.teams import Teams
from pvray.values import Value

_LIMITS = (1, 2, 3)


class Variant(NamedTuple):
    policy: Policy
    max_models: int

    @property
    def key(self) -> str:
        return f"{self.policy}/{self.max_models}"


class RouterPlan(Value):
    """The router's part of the manifest."""

    members: tuple[str, ...]
    minimise: Objective
    max_models: int
    policy: Policy
    policies: Policies
    teams: Teams | None
    """Formats 1 and 2 learned nothing of troubles or of new plants."""
    predictor: PredictorSettings
    uses_recent_errors: bool
    adapts: bool
    validation: dict[Policy, float]
    """Each policy's cross-validated loss, in % of capacity."""
    forecast_columns: dict[str, str] = {}
    """For a member that rests on one forecast, its column. The member gets no weight where that is missing."""

    @property
    def generalists(self) -> tuple[str, ...]:
        """The members that are no specialists."""
        return self.members[: len(self.policies.losses)]

    def variants(self) -> dict[str, Variant]:
        """Name the other ways to combine the members: each policy with no limit, and the served one with low limits."""
        if (count := len(self.members)) == 1:
            return {}
        limited = {f"max-{most}": Variant(self.policy, most) for most in _LIMITS if most < count}
        unlimited = {policy: Variant(policy, count) for policy in self.validation}
        if self.policy == "team" and self.max_models >= len(self.generalists):
            del unlimited["team"]  # it would be the router again
        return unlimited | limited


@dataclass(frozen=True)
class Router:
    plan: RouterPlan
    predictor: ErrorPredictor
    calibration: Calibration
    rivals: Mapping[str, Calibration] = field(default_factory=dict)
    """By member and by variant, each fitted as the router's own is. Only comparisons use them."""
    situations: Mapping[str, Calibration] = field(default_factory=dict)
    """By the keys of the situations in which something is missing, or the plant is new."""

    def calibration_in(self, situation: int) -> Calibration:
        """`situation` is a position in `SITUATIONS`."""
        learned = self.plan.teams and self.plan.teams.stand_ins[situation]
        return self.situations.get(learned.key, self.calibration) if learned else self.calibration

    def calibration_of(self, rival: str) -> Calibration:
        """A bundle of format 1 has only the router's own."""
        return self.rivals.get(rival, self.calibration)

    def varied(self, variant: Variant) -> "Router":
        plan = self.plan.model_copy(update=variant._asdict())
        situations = self.situations if variant.policy == self.plan.policy else {}
        return replace(self, plan=plan, calibration=self.calibration_of(variant.key), situations=situations)

    def remembering(self) -> "Router":
        """Return a router that predicts the errors once for the same windows, however many variants ask."""
        return replace(self, predictor=RememberingPredictor(self.predictor))

    def expected_errors(
        self, windows: Windows, recent: Floats | None = None, presence: Presence | None = None
    ) -> Floats:
        """[window, step, member] per unit of capacity, and NaN for a member that was never tried in the situation.

        `recent` is [window, member], from `recent_errors`. By default all plants count as seen.
        """
        plan = self.plan
        if not plan.uses_recent_errors:
            recent = None
        elif recent is None:
            recent = np.full((len(windows), len(plan.members)), np.nan, np.float32)
        if plan.teams is None:
            return predicted(self.predictor, windows, recent, len(plan.members))
        presence = presence or Presence.of(windows)
        multiples = predicted(self.predictor, windows, recent, len(plan.members), presence)
        return multiples * plan.teams.usual_errors[presence.situation]

    def weights(
        self,
        windows: Windows,
        errors: Floats,
        able: Bools,
        policy: Policy | None = None,
        presence: Presence | None = None,
    ) -> Floats:
        """[window, step, member], all 0 where a standby must answer. A policy that is named is free of `max_models`."""
        plan, daytime = self.plan, windows.daytime()
        informed = informed_members(windows, plan.members, plan.forecast_columns)
        most = len(plan.members) if policy else plan.max_models
        if (policy or plan.policy) == "team":
            assert plan.teams is not None
            situation = (presence or Presence.of(windows)).situation
            return plan.policies.following(plan.teams.weights(situation, errors, daytime, able, informed, most), errors)
        # These policies know nothing of troubles. An untried member counts as the worst, and the weather as essential.
        errors = np.where(np.isnan(errors), np.nan_to_num(errors).max(axis=-1, keepdims=True), errors)
        leads = ROUTER_LEADS.of(windows)
        weights = plan.policies.weights(policy or plan.policy, errors, leads, daytime, able, most, informed)
        return np.where(windows.lacks_weather()[..., None], np.float32(0), weights)

    def dump(self) -> dict[str, bytes]:
        files = {"errors.cbm": self.predictor.dump(), "calibration.safetensors": pack(vars(self.calibration))}
        return files | {"rivals.safetensors": _packed(self.rivals), "situations.safetensors": _packed(self.situations)}

    @classmethod
    def restore(cls, plan: RouterPlan, files: Mapping[str, bytes]) -> "Router":
        calibration = Calibration(**unpack(files["calibration.safetensors"]))
        rivals, situations = (_unpacked(files.get(f"{name}.safetensors")) for name in ("rivals", "situations"))
        return cls(plan, ErrorPredictor.restore(files["errors.cbm"]), calibration, rivals, situations)


def _packed(calibrations: Mapping[str, Calibration]) -> bytes:
    return pack({name: each.offsets for name, each in calibrations.items()})


def _unpacked(content: bytes | None) -> dict[str, Calibration]:
    return {name: Calibration(offsets) for name, offsets in unpack(content).items()} if content else {}


def informed_members(windows: Windows, members: Sequence[str], forecast_columns: Mapping[str, str]) -> Bools:
    """[window, step, member], false where the one forecast that a member rests on is missing."""
    informed = np.ones((len(windows), windows.layout.steps, len(members)), bool)
    if forecast_columns:
        given, names = np.isfinite(windows.weather()), weather_names(windows.layout.forecast)
        for member, column in forecast_columns.items():
            informed[..., members.index(member)] = given[..., names.index(column)]
    return informed


def predictor_inputs(windows: Windows, use: Bools, recent: Floats | None, presence: Presence | None = None) -> Floats:
    """[row, feature] for the targets in `use`. Recent errors go in as they are and relative to their mean."""
    x = rows(windows)[use]
    if presence:
        x = np.hstack([x, presence.features(use)])
    if recent is None:
        return x
    known = np.isfinite(recent)
    mean = np.nansum(recent, axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
    return np.hstack([x, np.hstack([recent, recent - mean])[np.nonzero(use)[0]]], dtype=np.float32)


def error_scale(windows: Windows) -> Floats:
    """[window, step]. Errors are learned relative to the clear sky, so that they carry over between seasons."""
    return index_scale(windows.solar("clear_power")) * windows.effective_share()


def predicted(
    predictor: ErrorPredictor, windows: Windows, recent: Floats | None, members: int, presence: Presence | None = None
) -> Floats:
    """[window, step, member], the predictor's output times the `error_scale`."""
    daytime = windows.daytime()
    errors = np.zeros((*daytime.shape, members), np.float32)
    if daytime.any():
        relative = predictor.predict(predictor_inputs(windows, daytime, recent, presence))
        errors[daytime] = relative * error_scale(windows)[daytime][:, None]
    return errors


def blend(weights: Floats, forecasts: Prediction) -> Prediction:
    """Weight the members' forecasts, which have a first axis of members and may be NaN where they have no weight."""
    point, quantiles = np.zeros_like(forecasts.point[0]), np.zeros_like(forecasts.quantiles[0])
    for member in np.flatnonzero(weights.any(axis=(0, 1))):
        weight = weights[..., member]
        point += np.where(weight > 0, weight * forecasts.point[member], 0)
        quantiles += np.where(weight[..., None] > 0, weight[..., None] * forecasts.quantiles[member], 0)
    return Prediction(point, quantiles)
