"""Feature ranking, after Rajah et al. (doi:10.1109/ACCESS.2025.3589131). It is given training rows only."""

from typing import Literal

import numpy as np

from pvray.arrays import Floats, Ints

Ranking = Literal["pearson", "mutual_information", "elimination"]

_ROWS = 3000


def rank_features(x: Floats, y: Floats, method: Ranking, seed: int) -> Ints:
    """Return the columns of `x` [row, feature], the most telling first."""
    from sklearn.ensemble import ExtraTreesRegressor
    from sklearn.feature_selection import RFE, mutual_info_regression, r_regression

    every = len(y) // _ROWS + 1
    x, y = x[::every].astype(np.float64), y[::every].astype(np.float64)
    if method == "pearson":
        with np.errstate(invalid="ignore"):
            merit = np.abs(r_regression(x, y))
    elif method == "mutual_information":
        merit = mutual_info_regression(x, y, random_state=seed)
    else:
        forest = ExtraTreesRegressor(10, min_samples_leaf=10, max_features=0.5, random_state=seed)
        merit = -RFE(forest, n_features_to_select=1, step=max(x.shape[1] // 12, 1)).fit(x, y).ranking_
    return np.argsort(-merit, kind="stable")
