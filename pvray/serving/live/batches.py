"""Plants that are due at the same time go through the service together."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import TypeVar

from pvray.bundle.manifest import Manifest
from pvray.serving.service.batching import BATCH
from pvray.site import Site

When = TypeVar("When", bound=Hashable)


def batches(manifest: Manifest, due: Mapping[str, When], size: int = BATCH) -> Iterator[tuple[When, list[Site]]]:
    by_time = defaultdict(list)
    for plant, when in due.items():
        by_time[when].append(manifest.plants[plant].site)
    for when, sites in by_time.items():
        for start in range(0, len(sites), size):
            yield when, sites[start : start + size]
