"""Targets grouped by lead time. Stored models hold a row for each group, so a grouping's bounds never change."""

from typing import NamedTuple

import numpy as np

from pvray.arrays import Ints
from pvray.features.windows import Windows


class LeadGroups(NamedTuple):
    bounds: tuple[float, ...]
    """In hours. Each closes a group, and one more lies beyond the last."""

    @property
    def size(self) -> int:
        return len(self.bounds) + 1

    def of(self, windows: Windows) -> Ints:
        """[window, step]"""
        return np.searchsorted(self.bounds, windows.lead_hours())


RULE_LEADS = LeadGroups((0.5, 1, 2, 4, 12))
"""The baselines' errors stop growing once the last measurement says nothing more."""
ROUTER_LEADS = LeadGroups((0.5, 1, 2, 6, 48))
"""The members' errors grow again where the weather forecast ages."""
