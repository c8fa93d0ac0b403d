"""How forecast errors go together in time and across plants: a Gaussian copula.

A target's normal score is where its measurement falls among the forecast's quantiles, on the scale of a standard
normal variable. Each score is the sum of a lasting and a passing part. The scores of two targets correlate by

    sum over both parts of  share * exp(-hours apart / hours) * (1 for one plant, else shared * exp(-km apart / km))
"""

import hashlib
from functools import lru_cache

import numpy as np
from pydantic import Field

from pvray.arrays import Floats
from pvray.site import Site
from pvray.values import Value

_EARTH_RADIUS_KM = 6371.0
_BLOCK_STEPS = 16  # with a seed for each block, a score depends neither on how many steps nor on how many draws follow


class Dependence(Value):
    """The defaults serve where nothing was learned."""

    lasting_share: float = Field(0.45, ge=0, le=1)
    """Of the scores' variance. The rest is passing."""
    lasting_hours: float = Field(12.0, gt=0)
    passing_hours: float = Field(1.0, gt=0)
    lasting_shared: float = Field(0.8, ge=0, le=1)
    """How much of the lasting part two plants at the same place have in common."""
    passing_shared: float = Field(0.4, ge=0, le=1)
    reach_km: float = Field(200.0, gt=0)

    def correlation(self, hours: Floats, km: Floats | None = None) -> Floats:
        """Return that of two scores some `hours` apart: of one plant, or of two that are `km` apart."""
        lasting = self.lasting_share * np.exp(-hours / self.lasting_hours)
        passing = (1 - self.lasting_share) * np.exp(-hours / self.passing_hours)
        if km is None:
            return lasting + passing
        return (self.lasting_shared * lasting + self.passing_shared * passing) * np.exp(-km / self.reach_km)

    def of_plant(self, site: Site, steps: int, draws: int, seed: int) -> Floats:
        """Draw scores [step, draw]. With one `seed`, draw k of every plant belongs together, whatever `draws` is.

        A draw's shared weather is a wave over the land, of a random length and direction. So a plant needs to know
        nothing of the others, and any set of plants has the right correlations.
        """
        cosine, sine, waves = _shared_weather(self, site.step_seconds, steps, draws, seed)
        phase = (waves @ place_km(site)).astype(np.float32)
        own_shares = self._shares * (1 - self._shared)
        own = self._series(own_shares, site.step_seconds, steps, draws, f"{seed} plant {site.id}")
        return np.cos(phase) * cosine + np.sin(phase) * sine + own

    def alone(self, step_seconds: int, steps: int, draws: int) -> Floats:
        """Draw scores [step, draw] for a plant that is added to no other."""
        return self._series(self._shares, step_seconds, steps, draws, "alone")

    @property
    def _shares(self) -> Floats:
        return np.array([self.lasting_share, 1 - self.lasting_share])

    @property
    def _shared(self) -> Floats:
        return np.array([self.lasting_shared, self.passing_shared])

    def _series(self, variances: Floats, step_seconds: int, steps: int, draws: int, name: str) -> Floats:
        """Return the sum [step, draw] of a lasting and a passing AR(1) process with these variances."""
        kept = np.exp(-step_seconds / 3600 / np.array([[self.lasting_hours], [self.passing_hours]], np.float32))
        blocks = range(0, steps, _BLOCK_STEPS)
        noise = [_random(f"{name} {first}").standard_normal((draws, 2, _BLOCK_STEPS), np.float32).T for first in blocks]
        parts = np.ascontiguousarray(np.concatenate(noise)[:steps])
        parts[1:] *= np.sqrt(1 - kept**2)
        for step in range(1, steps):
            parts[step] += kept * parts[step - 1]
        return np.sqrt(variances).astype(np.float32) @ parts


def place_km(site: Site) -> Floats:
    """Return a plant's place as x, y and z from the centre of the earth."""
    north, east = np.radians([site.latitude, site.longitude])
    return _EARTH_RADIUS_KM * np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


@lru_cache(maxsize=8)
def _shared_weather(
    dependence: Dependence, step_seconds: int, steps: int, draws: int, seed: int
) -> tuple[Floats, Floats, Floats]:
    """Return the two amplitudes [step, draw] of each draw's wave, and its wave vector [draw, 3] in radians per km."""
    variances = dependence._shares * dependence._shared
    cosine = dependence._series(variances, step_seconds, steps, draws, f"{seed} cosine")
    sine = dependence._series(variances, step_seconds, steps, draws, f"{seed} sine")
    # The Cauchy distribution is the spectrum of a correlation that falls exponentially with distance.
    normal = _random(f"{seed} waves").standard_normal((draws, 4))
    return cosine, sine, normal[:, :3] / np.abs(normal[:, 3:]) / dependence.reach_km


def _random(name: str) -> np.random.Generator:
    return np.random.default_rng(int.from_bytes(hashlib.sha256(name.encode()).digest()[:16], "big"))
