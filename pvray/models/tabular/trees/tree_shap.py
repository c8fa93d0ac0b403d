"""Exact SHAP values of trees (Lundberg et al., doi:10.1038/s42256-019-0138-9), in one pass down and one up.

Of the splits on one feature above a leaf, let z be the share of the training weight that passes them and o be 1 if
the row passes them. The leaf adds to feature i its value times (o_i − z_i) ∫₀¹ Π_{j≠i} (z_j (1 − t) + o_j t) dt.
The integrand is a polynomial, so Gauss-Legendre quadrature is exact, and leaves share the work of their common path.
"""

import numba
import numpy as np

from pvray.arrays import Floats, Ints
from pvray.models.tabular.trees.flat_trees import FlatTrees


def shap_values(trees: FlatTrees, x: Floats) -> Floats:
    """[row, feature], for the mean of the trees. A row's values sum to its forecast less the trees' own mean."""
    shares = np.zeros(x.shape)
    for start, end in zip(trees.roots, [*trees.roots[1:], len(trees.value)], strict=True):
        feature, threshold = trees.feature[start:end], trees.threshold[start:end]
        parent, earlier, passing, degree = _paths(feature, trees.right[start:end] - start, trees.cover[start:end])
        points, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
        t = (points + 1) / 2
        passed, z = np.arange(2)[:, None], passing[:, None, None]
        factor = z * (1 - t) + passed * t
        gain = (passed - z) / factor * weights / 2
        _add_tree(feature, threshold, trees.value[start:end], parent, earlier, factor, 1 / factor, gain, x, shares)
    return shares / len(trees.roots)


@numba.njit(cache=True, nogil=True)
def _paths(feature: Ints, right: Ints, cover: Floats) -> tuple[Ints, Ints, Floats, int]:
    """For each node: its parent, the nearest ancestor entered by the same feature (or the root), and z.

    Last comes the most features on any one path.
    """
    count = len(feature)
    parent, earlier, distinct = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count, np.int64)
    passing = np.ones(count)
    for node in range(count):
        if feature[node] < 0:
            continue
        same = node
        while same and feature[parent[same]] != feature[node]:
            same = parent[same]
        for child in (node + 1, np.int64(right[node])):
            parent[child], earlier[child], distinct[child] = node, same, distinct[node] + (same == 0)
            passing[child] = passing[same] * cover[child] / cover[node]
    return parent, earlier, passing, distinct.max()


@numba.njit(cache=True, nogil=True, fastmath=True)
def _add_tree(
    feature: Ints,
    threshold: Floats,
    value: Floats,
    parent: Ints,
    earlier: Ints,
    factor: Floats,
    inverse: Floats,
    gain: Floats,
    x: Floats,
    shares: Floats,
) -> None:
    """`factor`, its `inverse` and `gain` are [node, o, quadrature point]."""
    count, _, points = factor.shape
    passed, product, below = np.ones(count, np.int64), np.ones((count, points)), np.empty((count, points))
    for row in range(len(x)):
        for node in range(1, count):
            above, same = parent[node], earlier[node]
            goes_left = x[row, feature[above]] <= threshold[above]
            now = passed[node] = passed[same] * (goes_left == (node == above + 1))
            before, leaf = passed[same], value[node] * (feature[node] < 0)
            for at in range(points):
                product[node, at] = product[above, at] * factor[node, now, at] * inverse[same, before, at]
                below[node, at] = product[node, at] * leaf
        below[0] = 0
        for node in range(count - 1, 0, -1):
            above, same = parent[node], earlier[node]
            now, before, share = passed[node], passed[same], 0.0
            for at in range(points):
                # The earlier split on this feature counts these leaves too, so its term is taken off again.
                share += below[node, at] * (gain[node, now, at] - gain[same, before, at])
                below[above, at] += below[node, at]
            shares[row, feature[above]] += share
