"""What the cluster has, and what a fit gets of it."""

import os
import uuid

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from pvray.errors import UserError
from pvray.models.contract import Needs
from pvray.models.registry import get_family
from pvray.storage import Location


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
        return "cpu"
    from ray.air._internal.torch_utils import get_devices

    return str(get_devices()[0])


def portable(path: str) -> str:
    """Make a path in a job's working directory relative, since each node unpacks that in a place of its own."""
    in_job = ray.get_runtime_context().runtime_env.get("working_dir") and path.startswith(os.getcwd() + os.sep)
    return os.path.relpath(path) if in_job else path


def require_shared(folder: Location, inputs: list[str]) -> None:
    """Make sure that every node sees the same run folder, and the input files."""
    here = ray.get_runtime_context().get_node_id()
    nodes = [node for node in ray.nodes() if node["Alive"] and node["NodeID"] != here]
    if not nodes:
        return
    marker = folder / f".shared-{uuid.uuid4().hex}"
    marker.write_bytes(b"")
    places = {"the run folder": str(marker)} | {f"the input {path}": portable(path) for path in inputs}

    @ray.remote(num_cpus=0)
    def unseen() -> list[str]:
        return [name for name, place in places.items() if not Location.of(place).exists()]

    try:
        on = [NodeAffinitySchedulingStrategy(node["NodeID"], soft=False) for node in nodes]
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
