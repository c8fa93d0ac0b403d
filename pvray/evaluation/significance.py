"""Whether one model's errors are really smaller than another's."""

import numpy as np
import pandas as pd
import scipy  # which loads `stats` on first use, and spares the workers that never test anything

from pvray.arrays import Floats


def paired_p_value(first: Floats, second: Floats) -> float:
    """Return the two-sided p-value of Wilcoxon's signed-rank test on paired errors; 1 where they do not differ."""
    difference = np.asarray(first, float) - np.asarray(second, float)
    difference = difference[np.isfinite(difference)]
    return float(scipy.stats.wilcoxon(difference).pvalue) if difference.any() else 1.0


def tends_lower(first: Floats, second: Floats) -> bool:
    """Tell which way the signed ranks lean. A few large errors can make the means lean the other way."""
    difference = np.asarray(first, float) - np.asarray(second, float)
    difference = difference[np.abs(difference) > 0]
    return bool(scipy.stats.rankdata(np.abs(difference)) @ np.sign(difference) < 0)


def p_values_against(errors: pd.DataFrame, model: str) -> pd.Series:
    """Test each column of `errors` against one of them. A row is a pair: a day, or a seed."""
    reference = errors[model].to_numpy()
    others = errors.drop(columns=model)
    return pd.Series({name: paired_p_value(reference, others[name].to_numpy()) for name in others}, dtype=float)
