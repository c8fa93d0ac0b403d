"""The status in Prometheus' text format."""

from typing import get_args

from prometheus_client import CollectorRegistry, Gauge, generate_latest

from pvray.serving.messages.status_schemas import PlantKind, RunKind, Status

_PLANT = ("run", "plant")
_AGES = {
    "measurement_age_seconds": "Since the stamp of the last measured power.",
    "weather_age_seconds": "Since the newest run of the weather came out.",
    "forecast_age_seconds": "Since the latest issue time.",
}


def exposition(status: Status) -> bytes:
    """What is null in the status has no series. Every kind of problem has one, so that an alert sees it end."""
    registry = CollectorRegistry()

    def gauge(name: str, description: str, *labels: str) -> Gauge:
        return Gauge(f"pvray_{name}", description, labels, registry=registry)

    served = gauge("run_info", "The bundle in service.", "run", "version")
    of_run = gauge("run_problem", "1 while the run has a problem of this kind.", "run", "kind")
    for run in status.runs:
        served.labels(run.run, run.version).set(1)
        for kind in get_args(RunKind):
            of_run.labels(run.run, kind).set(any(problem.kind == kind for problem in run.problems))

    values = {name: gauge(name, description, *_PLANT) for name, description in _AGES.items()}
    values["live_nmae"] = gauge("live_nmae", "The last week's mean absolute error, in % of capacity.", *_PLANT)
    values["late"] = gauge("forecast_late", "1 if the latest forecast was made well after its issue time.", *_PLANT)
    energy = gauge("energy_kwh", "A local day's energy.", *_PLANT, "day")
    of_plant = gauge("plant_problem", "1 while the plant has a problem of this kind.", *_PLANT, "kind")
    for plant in status.plants:
        for name, metric in values.items():
            if (value := getattr(plant, name)) is not None:
                metric.labels(plant.run, plant.plant).set(value)
        for day, kwh in plant.energy.model_dump(exclude_none=True).items():
            energy.labels(plant.run, plant.plant, day.removesuffix("_kwh")).set(kwh)
        for kind in get_args(PlantKind):
            of_plant.labels(plant.run, plant.plant, kind).set(any(problem.kind == kind for problem in plant.problems))
    return generate_latest(registry)
