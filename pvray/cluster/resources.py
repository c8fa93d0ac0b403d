"""What the cluster has, and what a fit gets of it."""

import logging
import os
import re
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from pvray.errors import UserError
from pvray.models.contract import Needs
from pvray.models.registry import get_family
from pvray.storage import Location

logger = logging.getLogger(__name__)

_PROBE_SECONDS = 120


def total(resource: str) -> int:
    return int(ray.cluster_resources().get(resource, 0))


def granted(family: str) -> Needs:
    """Cut a family's needs down to the cluster: no GPU where there is none, and no more CPUs than a node can spare."""
    needs = get_family(family).model.needs
    largest = max(int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"])
    return Needs(max(min(needs.cpus, largest // 4), 1), needs.gpus if total("GPU") else 0)


def device() -> str:
    """Name this worker's device. A GPU that Ray assigned but CUDA cannot use, as a logical one, means the CPU."""
    if not ray.get_gpu_ids():
        return "cpu"
    import torch

    if not torch.cuda.is_available():
        logger.warning("Ray assigned a GPU, but %s. The CPU is used.", _why_no_cuda())
        return "cpu"
    from ray.air._internal.torch_utils import get_devices

    return str(get_devices()[0])


def unusable_gpus() -> list[str]:
    """Return a warning for each reason why nodes cannot use their GPUs. A node whose GPUs stay busy is not asked."""
    nodes = [node for node in ray.nodes() if node["Alive"] and node["Resources"].get("GPU")]
    if not nodes:
        return []
    probe = ray.remote(num_cpus=0, num_gpus=0.01, max_calls=1)(_why_no_cuda)
    asked = {probe.options(scheduling_strategy=_on(node["NodeID"])).remote(): node for node in nodes}
    answered, waiting = ray.wait(list(asked), num_returns=len(asked), timeout=_PROBE_SECONDS)
    for task in waiting:
        ray.cancel(task)
    addresses: dict[str, list[str]] = {}
    for task in answered:
        with suppress(ray.exceptions.RayError):  # a node that is lost is no reason to stop
            if reason := ray.get(task):
                addresses.setdefault(reason, []).append(asked[task]["NodeManagerAddress"])
    return [f"The GPUs of {', '.join(where[:5])} go unused: {reason}." for reason, where in addresses.items()]


def _why_no_cuda() -> str | None:
    import torch

    if torch.cuda.is_available():
        return None
    if torch.version.cuda is None:
        return f"torch {torch.__version__} is built without CUDA"
    return f"torch finds no driver for CUDA {torch.version.cuda}"


def _on(node: str) -> NodeAffinitySchedulingStrategy:
    return NodeAffinitySchedulingStrategy(node, soft=False)


def await_worker(say: Callable[[str], object]) -> None:
    """Where no node has a CPU yet, have the autoscaler start one. Until then there is nothing to check."""
    if not total("CPU"):
        say("No node of the cluster has a CPU. Waiting for a worker.")
        ray.get(ray.remote(num_cpus=1)(lambda: None).remote())
    elif ray.available_resources().get("CPU", 0) < 1:
        say(f"Other work holds all {total('CPU')} CPUs of the cluster, so this run waits. The dashboard shows it.")


def portable(path: str) -> str:
    """Make a path in a job's working directory relative, since each node unpacks that in a place of its own."""
    in_job = ray.get_runtime_context().runtime_env.get("working_dir") and path.startswith(os.getcwd() + os.sep)
    return os.path.relpath(path) if in_job else path


def require_shared(folder: Location, inputs: Iterable[str]) -> None:
    """Make sure that every node sees the same run folder, and the input files."""
    here = ray.get_runtime_context().get_node_id()
    nodes = [node for node in ray.nodes() if node["Alive"] and node["NodeID"] != here]
    if not nodes:
        return
    marker = folder / f".shared-{uuid.uuid4().hex}"
    marker.write_bytes(b"")
    places = {"the run folder": str(marker)} | {f"the input {path}": portable(_fixed_part(path)) for path in inputs}

    @ray.remote(num_cpus=0)
    def unseen() -> list[str]:
        return [name for name, place in places.items() if not Location.of(place).exists()]

    try:
        on = [_on(node["NodeID"]) for node in nodes]
        for node, missing in zip(
            nodes, ray.get([unseen.options(scheduling_strategy=at).remote() for at in on]), strict=True
        ):
            if missing:
                raise UserError(
                    f"The node {node['NodeManagerAddress']} cannot see {missing[0]}. On several nodes, --out and the "
                    "data must be on storage that all of them share, such as s3://bucket/path or a network mount."
                )
    finally:
        marker.remove()


def _fixed_part(path: str) -> str:
    """Return the path itself, or the folder above a glob's first wildcard. A URI's `?` starts its options."""
    place = Location.of(path)
    while re.search(r"[*?[]", place.address):
        place = place.parent
    return str(place)
