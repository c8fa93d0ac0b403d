"""The Ray Serve application: thin deployments around the plain one. `build` is what a Serve configuration imports."""

import gc
from contextlib import nullcontext
from functools import partial
from typing import Any

import ray
from fastapi import FastAPI
from ray import serve
from ray.serve import metrics
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from pvray.cluster.resources import device
from pvray.models.contract import Prediction
from pvray.pipeline.executors.choice import in_this_process
from pvray.serving import log
from pvray.serving.config import RunPaths, ServerSettings, key_digest
from pvray.serving.http.app import create_app
from pvray.serving.limits import MAX_PENDING
from pvray.serving.live.retraining import retrain
from pvray.serving.runs import ServedRuns
from pvray.serving.service.hosted_members import HostedMember, MemberCall, call_hosted
from pvray.serving.store.notes import Retraining
from pvray.serving.telemetry import METRICS, Meter, MetricName

HEAD = "node:__internal_head__"

_FEW_CPUS = 4
_REMOTE_SECONDS = 300
_MOST_PER_NODE = 100  # that Serve accepts


class RayMeter(Meter):
    def __init__(self) -> None:
        self._report = {}
        for name, (kind, labels, description) in METRICS.items():
            arguments: Any = (f"pvray_{name}", description, labels)
            self._report[name] = metrics.Counter(*arguments).inc if kind == "counter" else metrics.Gauge(*arguments).set

    def report(self, name: MetricName, value: float, **labels: str) -> None:
        self._report[name](value, labels)


# Ray admits more than the application does, whose refusal comes first and says why.
@serve.deployment(
    name="api",
    max_ongoing_requests=2 * MAX_PENDING,
    max_queued_requests=2 * MAX_PENDING,
    logging_config={"enable_access_log": False},
)
@serve.ingress()
class Api:
    def __init__(
        self, settings: ServerSettings, run_paths: list[RunPaths], key: bytes | None, members: dict[str, Any]
    ) -> None:
        log.log_to(run_paths[0].state / log.NAME)
        remotes = {name: partial(call_hosted, partial(_send, handle), name) for name, handle in members.items()}
        runs = ServedRuns(settings, run_paths, RayMeter(), remotes, launch=_retrain_in_a_task)
        self._application = create_app(runs, key or key_digest())
        gc.freeze()  # or each full collection walks all that the libraries and models brought, for a tenth of a second
        runs.go_live()

    def __serve_build_asgi_app__(self) -> FastAPI:
        return self._application


@serve.deployment(autoscaling_config={"min_replicas": 1, "max_replicas": 4, "target_ongoing_requests": 1})
class GpuMember:
    """One member of every run. A call brings the models that it lacks, so it needs no folder and no promotion."""

    def __init__(self, memory_mb: int) -> None:
        self._member = HostedMember(device(), memory_mb << 20)

    async def __call__(self, call: MemberCall) -> Prediction | None:
        return self._member.predict(call)


def build(args: dict[str, Any]) -> serve.Application:
    """Take the `args` of a Serve configuration."""
    settings = ServerSettings.model_validate(args)
    return application(settings, settings.run_paths(), None, HEAD)


def application(settings: ServerSettings, run_paths: list[RunPaths], key: bytes | None, node: str) -> serve.Application:
    """With SQLite, all replicas of the API go to the node with this resource. With PostgreSQL, they spread evenly.

    They reserve no CPU, so that they start on a small machine and on a head that takes no tasks.
    """
    members = {
        name: GpuMember.options(name=f"member-{name}", ray_actor_options={"num_cpus": 0, "num_gpus": gpus}).bind(  # type: ignore[attr-defined]
            settings.memory_mb
        )
        for name, gpus in settings.gpu_members.items()
    }
    placement: dict[str, Any] = {"ray_actor_options": {"num_cpus": 0}}
    if not run_paths[0].store:
        placement["ray_actor_options"]["resources"] = {node: 0.001}
    elif ray.is_initialized() and (nodes := sum(each["Alive"] for each in ray.nodes())) > 1:
        # Left to itself, Ray may put all the actors that reserve nothing on one node.
        placement["max_replicas_per_node"] = min(-(-settings.replicas // nodes), _MOST_PER_NODE)
    api = Api.options(num_replicas=settings.replicas, **placement)  # type: ignore[attr-defined]
    return api.bind(settings, run_paths, key, members)


def _retrain_in_a_task(paths: RunPaths, now: int) -> Retraining:
    """It runs on this node, which can reach the store. It and all the workers that it starts yield to the replicas."""
    task = ray.remote(max_calls=1)(_retrain).options(
        num_cpus=0,
        max_retries=0,
        runtime_env={"env_vars": {"RAY_worker_niceness": "19"}},
        scheduling_strategy=NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False),
    )
    return ray.get(task.remote(paths, now))


def _retrain(paths: RunPaths, now: int) -> Retraining:
    """On one small machine the task does the work itself, since each worker would hold the libraries again."""
    log.log_to(paths.state / log.NAME)
    resources = ray.cluster_resources()
    is_small = resources.get("CPU", 0) <= _FEW_CPUS and not resources.get("GPU")
    with in_this_process() if is_small else nullcontext():
        return retrain(paths, now)


def _send(member: Any, call: MemberCall) -> Prediction | None:
    return member.remote(call).result(timeout_s=_REMOTE_SECONDS)
