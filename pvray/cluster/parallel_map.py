"""Run a function over items on Ray Data."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import ray
from ray import cloudpickle
from threadpoolctl import threadpool_limits

T = TypeVar("T")
R = TypeVar("R")

_BLOCKS_PER_CPU = 16


def parallel_map(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Yield `function(item)` for every item as it is ready. Keep both small: bulk belongs in the run folder."""
    if not items:
        return

    def apply(row: dict[str, Any]) -> dict[str, bytes]:
        with threadpool_limits(1):
            return {"result": cloudpickle.dumps(function(cloudpickle.loads(row["item"])))}

    for batch in dataset_of(items).map(apply).iter_batches(batch_size=None, prefetch_batches=0):
        yield from map(cloudpickle.loads, batch["result"])


def dataset_of(items: Sequence[object]) -> "ray.data.Dataset":
    """Return a dataset with each item pickled in the column `item`, in enough blocks to keep all CPUs busy."""
    blocks = min(len(items), _BLOCKS_PER_CPU * max(int(ray.cluster_resources().get("CPU", 1)), 1))
    dataset = ray.data.from_items([{"item": cloudpickle.dumps(item)} for item in items], override_num_blocks=blocks)
    dataset.context.enable_progress_bars = False
    # The results are small, so memory need not be held back for them at the price of idle CPUs.
    dataset.context.op_resource_reservation_enabled = False
    return dataset
