"""A pvlib model chain from the weather forecast to power. It needs no history, and gains from any that there is."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
import pvlib
from pydantic import Field, TypeAdapter
from scipy.special import betaincinv

from pvray.arrays import Bools, Floats, Ints
from pvray.features.solar import index_scale
from pvray.features.weather import TWILIGHT, weather_names
from pvray.features.windows import Windows, static_names, underived
from pvray.models.contract import Job, Model, Prediction
from pvray.models.error_table import ErrorTable
from pvray.models.packing import pack, unpack
from pvray.models.registry import family
from pvray.models.settings import Scope, Settings
from pvray.site import Array, DatedArrays, Site, periods
from pvray.sky import panels
from pvray.values import Value

_SOLAR_CONSTANT = 1361.0
_FITTED_TARGETS = 3000
_MEMORY_HOURS = 5.0
_DOUBT = np.array([30.0, 45.0, 0.3, 0.3])
"""How far the tilt, the azimuth, the efficiency and the hedge may stray for the cost of one very bad forecast."""
_CONCENTRATION = {"weather": 2.0, "blind": 1.8}
"""Of the beta distributions that stand in for the clear-sky index until there are errors to learn from."""


class PhysicalSettings(Settings):
    """None is searched: the fit itself finds what would matter."""

    scope: Scope = "both"
    span_days: Annotated[int | None, Field(ge=1)] = None
    temperature_coefficient: Annotated[float, Field(ge=-0.02, le=0)] = -0.004
    """The change of power per kelvin."""
    fit_orientation: bool = True
    forecast_column: str = ""
    """One source's irradiance, `ghi_NAME`, to go by in place of the sources' mean."""


class System(Value):
    """What the chain knows of a plant beyond its site. The defaults are for one with no history."""

    tilt_error: float = 0.0
    azimuth_error: float = 0.0
    efficiency: float = 0.83
    """PVWatts's default losses of 14%, and an inverter of 96%."""
    hedge: float = 0.0
    """The share of the clear-sky power that is added, since a forecast of clouds is often wrong."""
    usual_index: float = 0.55


_SYSTEMS = TypeAdapter(dict[str, System])
_FLEET = ""


class OperatingConditions(NamedTuple):
    """One value per target. Angles are in degrees, irradiance in W/m², and the weather is NaN where it is missing."""

    tilt: Floats
    azimuth: Floats
    sun_zenith: Floats
    sun_azimuth: Floats
    clear_power: Floats
    ghi: Floats
    dhi: Floats
    poa_global: Floats
    temp_air: Floats
    wind_speed: Floats
    recent_index: Floats
    lead_hours: Floats
    middle: Floats
    """Of the interval, in seconds since 1970."""

    @classmethod
    def of(cls, windows: Windows, targets: Bools, source: str = "") -> "OperatingConditions":
        weather = dict(zip(weather_names(windows.layout.forecast), np.moveaxis(windows.weather(), -1, 0), strict=True))
        static = dict(zip(static_names(windows.layout), windows.static().T[..., None], strict=True))
        if source:  # its column is a clear-sky index, and the sources' diffuse share is known only as their mean
            weather["ghi"] = weather[source] * (1000 * windows.solar("clear_ghi") + TWILIGHT)
            weather.pop("poa_global", None)
        ghi = np.maximum(weather.get("ghi", np.nan), 0)
        columns = (
            windows.per_site(lambda site: site.tilt),
            windows.per_site(lambda site: site.azimuth),
            90 - windows.solar("elevation"),
            np.degrees(np.arctan2(windows.solar("sun_east"), windows.solar("sun_north"))),
            windows.solar("clear_power"),
            ghi,
            np.clip(weather.get("diffuse_share", np.nan) * (ghi + 1) - 1, 0, ghi),
            np.maximum(weather.get("poa_global", np.nan), 0),
            np.nan_to_num(weather.get("temp_air", np.nan), nan=20.0),
            np.nan_to_num(weather.get("wind_speed", np.nan), nan=1.0),
            static.get("recent.index_3h", np.nan),
            windows.lead_hours(),
            windows.time() + windows.per_site(lambda site: site.seconds_to_middle),
        )
        return cls(*(np.broadcast_to(column, targets.shape)[targets].astype(np.float64) for column in columns))


def chain(
    at: OperatingConditions, system: System, temperature_coefficient: float, arrays: Sequence[Array] = ()
) -> Floats:
    """Power per unit by Hay-Davies transposition, ASHRAE reflection, Faiman cell temperature and PVWatts.

    `arrays` stand in place of the one orientation, and are taken as stated.
    """
    if arrays:
        as_stated = system.model_copy(update={"tilt_error": 0.0, "azimuth_error": 0.0})
        parts = [
            share * chain(at._replace(tilt=tilt, azimuth=azimuth), as_stated, temperature_coefficient)
            for share, tilt, azimuth in panels(arrays, at.sun_zenith, at.sun_azimuth)
        ]
        return np.sum(parts, axis=0)
    panel = (at.tilt + system.tilt_error, at.azimuth + system.azimuth_error, at.sun_zenith, at.sun_azimuth)
    dni = np.minimum((at.ghi - at.dhi) / np.maximum(np.cos(np.radians(at.sun_zenith)), 0.065), 0.8 * _SOLAR_CONSTANT)
    poa = pvlib.irradiance.get_total_irradiance(
        *panel, dni, at.ghi, at.dhi, dni_extra=_SOLAR_CONSTANT, albedo=0.2, model="haydavies"
    )
    absorbed = poa["poa_direct"] * pvlib.iam.ashrae(pvlib.irradiance.aoi(*panel)) + poa["poa_diffuse"]
    absorbed = np.where(np.isnan(at.poa_global), absorbed, at.poa_global)
    temp_cell = pvlib.temperature.faiman(absorbed, at.temp_air, np.maximum(at.wind_speed, 0))
    direct_current = pvlib.pvsystem.pvwatts_dc(absorbed, temp_cell, 1.0, temperature_coefficient)
    return system.efficiency * direct_current + system.hedge * at.clear_power


def without_weather(at: OperatingConditions, system: System) -> Floats:
    """Let the clear-sky index of the last hours fade into the plant's usual one."""
    unusual = np.nan_to_num(np.minimum(at.recent_index, 1.1) - system.usual_index)
    return (system.usual_index + unusual * np.exp(-at.lead_hours / _MEMORY_HOURS)) * at.clear_power


@family("physical", PhysicalSettings)
class Physical(Model[PhysicalSettings]):
    """A pvlib chain on the weather forecast, with fitted losses and orientation. Works with no history."""

    systems: Mapping[str, System] = {_FLEET: System()}
    """By plant, and one for any plant that is new."""

    @cached_property
    def errors(self) -> dict[str, ErrorTable]:
        """Of the clear-sky index, with a weather forecast and without. Fitting replaces these."""
        index = np.linspace(0.02, 0.9, 12)[:, None]
        return {
            name: ErrorTable(index[:, 0], betaincinv(index * k, (1 - index) * k, self.spec.levels) - index)
            for name, k in _CONCENTRATION.items()
        }

    def fit(self, windows: Windows, job: Job) -> None:
        systems: dict[str, System] = {}
        outcomes, plants = [], windows.by_plant()
        for done, (plant, positions) in enumerate(plants.items(), 1):
            own = underived(windows)[positions]
            targets = own.learnable()
            if count := int(targets.sum()):
                share = job.scaled(_FITTED_TARGETS, least=500) / count
                targets[targets] = np.random.default_rng(self.spec.seed).random(count) < share
                at = OperatingConditions.of(own, targets, self.settings.forecast_column)
                truth, site = own.truth()[targets], own.sites[own.plant[0]]
                limit = own.limit()[targets] if site.has_plateau else np.inf
                system = systems[plant] = self._fit_system(at, truth, site.arrays_in_time, limit)
                forecasts = [self._chain(at, system, site.arrays_in_time), without_weather(at, system)]
                outcomes.append([*forecasts, truth, index_scale(at.clear_power)])
            job.progress(done / len(plants))

        shared = ("efficiency", "hedge", "usual_index")
        typical = {name: np.median([getattr(system, name) for system in systems.values()]) for name in shared}
        self.systems = systems | {_FLEET: System(**typical)}
        *forecasts, truth, scale = np.concatenate(outcomes, axis=1)
        for name, power in zip(_CONCENTRATION, forecasts, strict=True):
            if (known := np.isfinite(power)).sum() >= 100:
                columns = ((power / scale)[known], (truth / scale)[known], scale[known])
                self.errors[name] = ErrorTable.learn(*columns, self.spec.levels)

    def predict(self, windows: Windows) -> Prediction:
        daytime = windows.daytime()
        point, quantiles = (
            np.zeros(daytime.shape, np.float32),
            np.zeros((*daytime.shape, len(self.spec.levels)), np.float32),
        )
        mounted_alike: dict[DatedArrays, list[int]] = {}
        for plant in np.unique(windows.plant):
            mounted_alike.setdefault(windows.sites[plant].arrays_in_time, []).append(plant)
        for arrays, plants in mounted_alike.items():
            positions = np.flatnonzero(np.isin(windows.plant, plants))
            (window, step), own = np.nonzero(daytime[positions]), windows[positions]
            at = OperatingConditions.of(own, daytime[positions], self.settings.forecast_column)
            system = self._system_of_each(own.sites, own.plant[window])
            power, scale = self._chain(at, system, arrays), index_scale(at.clear_power)
            missing_weather = np.isnan(power)
            power = np.where(missing_weather, without_weather(at, system), power)
            index = np.where(
                missing_weather[:, None], *(self.errors[name].quantiles(power / scale) for name in ("blind", "weather"))
            )
            point[positions[window], step], quantiles[positions[window], step] = power, index * scale[:, None]
        return Prediction(point, quantiles)

    def dump(self) -> dict[str, bytes]:
        errors = {f"errors-{name}.safetensors": pack(table._asdict()) for name, table in self.errors.items()}
        return {"systems.json": _SYSTEMS.dump_json(dict(self.systems)), **errors}

    def restore(self, files: Mapping[str, bytes]) -> None:
        self.systems = _SYSTEMS.validate_json(files["systems.json"])
        self.errors = {name: ErrorTable(**unpack(files[f"errors-{name}.safetensors"])) for name in _CONCENTRATION}

    def parameters(self) -> int:
        return len(System.model_fields) * len(self.systems)

    def _system_of_each(self, sites: Sequence[Site], plant: Ints) -> System:
        """Return a system with an array for each field, so that one pass of the chain serves many plants."""
        table = np.array([list(vars(self.systems.get(site.id, self.systems[_FLEET])).values()) for site in sites])
        return System.model_construct(**dict(zip(System.model_fields, table[plant].T, strict=True)))

    def _chain(self, at: OperatingConditions, system: System, dated: DatedArrays) -> Floats:
        power = np.full(len(at.middle), np.nan)
        for arrays, rows in periods(dated, at.middle):
            power[rows] = chain(at, system, self.settings.temperature_coefficient, arrays)[rows]
        return power

    def _fit_system(self, at: OperatingConditions, truth: Floats, arrays: DatedArrays, limit: Floats | float) -> System:
        from scipy.optimize import least_squares

        usual = float(truth.sum() / max(at.clear_power.sum(), 1e-6))
        start, free = np.array([0, 0, System().efficiency, 0]), np.array([self.settings.fit_orientation] * 2 + [1, 1])

        def system(moves: Floats) -> System:
            return System(**dict(zip(System.model_fields, [*(start + moves * free * _DOUBT), usual], strict=True)))

        def misses(moves: Floats) -> Floats:
            power = np.minimum(self._chain(at, system(moves), arrays), limit)
            return np.concatenate([np.nan_to_num(power - truth), moves / 2])

        return system(least_squares(misses, np.zeros(len(start)), ftol=1e-5).x)
