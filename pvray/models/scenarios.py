"""Low, average and high weather for a plant with no weather forecast.

After Seman et al. (doi:10.1016/j.renene.2025.124738), who take the quartiles and the mean of the weather at each time
of day. Here they are of the clear-sky index at each height of the sun, which carries over to other seasons and plants.
"""

import numpy as np
from pydantic import Field

from pvray.arrays import Floats
from pvray.features.windows import Windows, underived
from pvray.values import Value

NAMES = ("low", "average", "high")

_BAND_DEGREES = 10
_BAND_TARGETS = 30
_DIM = 0.02  # under this clear-sky power, the index says nothing about the sky


class IndexByElevation(Value):
    """Clear-sky indices by the sun's elevation in degrees. The defaults are for want of any history."""

    elevation: tuple[float, ...] = (45.0,)
    low: tuple[float, ...] = (0.3,)
    average: tuple[float, ...] = (0.55,)
    high: tuple[float, ...] = (0.8,)

    @classmethod
    def learn(cls, windows: Windows) -> "IndexByElevation | None":
        clear = windows.solar("clear_power")
        usable = windows.learnable() & (clear > _DIM)
        # Windows overlap, and each measurement should count once.
        _, once = np.unique(windows.rows[usable], return_index=True)
        elevation, index = (
            windows.solar("elevation")[usable][once],
            (windows.per_size().truth()[usable] / clear[usable])[once],
        )
        bands, rows = elevation // _BAND_DEGREES, []
        for band in np.unique(bands):
            if (inside := bands == band).sum() >= _BAND_TARGETS:
                (low, high), mean = np.quantile(index[inside], [0.25, 0.75]), index[inside].mean()
                rows.append([elevation[inside].mean(), min(low, mean), mean, max(high, mean)])
        return cls(**dict(zip(cls.model_fields, np.transpose(rows).tolist(), strict=True))) if rows else None


class Scenarios(Value):
    fleet: IndexByElevation = IndexByElevation()
    plants: dict[str, IndexByElevation] = Field(default_factory=dict)

    @classmethod
    def learn(cls, windows: Windows) -> "Scenarios":
        windows = underived(windows)
        plants = {plant: IndexByElevation.learn(windows[positions]) for plant, positions in windows.by_plant().items()}
        known = {plant: profile for plant, profile in plants.items() if profile}
        return cls(fleet=IndexByElevation.learn(windows) or IndexByElevation(), plants=known)

    def predict(self, windows: Windows) -> dict[str, Floats]:
        """Return power per unit [window, step] under each of `NAMES`."""
        elevation, clear = windows.solar("elevation"), windows.solar("clear_power") * windows.daytime()
        index = {name: np.empty_like(clear) for name in NAMES}
        for plant, positions in windows.by_plant().items():
            profile = self.plants.get(plant, self.fleet)
            for name in NAMES:
                index[name][positions] = np.interp(elevation[positions], profile.elevation, getattr(profile, name))
        return {name: np.clip(index[name] * clear * windows.size(), 0, windows.limit()) for name in NAMES}
