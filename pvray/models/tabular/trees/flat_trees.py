"""Fitted scikit-learn trees as plain arrays: stored without pickle, and read by compiled loops."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numba
import numpy as np

from pvray.arrays import Floats, Ints


class FlatTrees(NamedTuple):
    """The nodes of all trees end to end. A node's left child follows it."""

    roots: Ints
    feature: Ints
    """-1 at a leaf."""
    threshold: Floats
    right: Ints
    value: Floats
    cover: Floats
    """The weight of the training rows that reached the node."""

    @classmethod
    def of(cls, estimators: Iterable[Any]) -> "FlatTrees":
        """Take regression trees that were grown depth first, as they are unless `max_leaf_nodes` is set."""
        trees = [estimator.tree_ for estimator in estimators]
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        return cls(
            roots=roots.astype(np.int32),
            feature=np.concatenate([np.maximum(tree.feature, -1) for tree in trees]).astype(np.int16),
            threshold=rounded_down(np.concatenate([tree.threshold for tree in trees])),
            right=np.concatenate(
                [t.children_right + root for t, root in zip(trees, roots, strict=True)], dtype=np.int32
            ),
            value=np.concatenate([tree.value[:, 0, 0] for tree in trees]).astype(np.float32),
            cover=np.concatenate([tree.weighted_n_node_samples for tree in trees]).astype(np.float32),
        )

    def leaves(self, x: Floats) -> Ints:
        """[tree, row], the node at which each row ends."""
        return _descend(self.roots, self.feature, self.threshold, self.right, x)


def rounded_down(thresholds: Floats) -> Floats:
    """Convert to float32 so that `x <= threshold` stays the same for every float32 x."""
    with np.errstate(over="ignore"):
        nearest = thresholds.astype(np.float32)
        return np.where(nearest > thresholds, np.nextafter(nearest, np.float32(-np.inf)), nearest)


@numba.njit(cache=True, nogil=True)
def _descend(roots: Ints, feature: Ints, threshold: Floats, right: Ints, x: Floats) -> Ints:
    leaves = np.empty((len(roots), len(x)), np.int32)
    for tree in range(len(roots)):
        for row in range(len(x)):
            node = roots[tree]
            while feature[node] >= 0:
                node = node + 1 if x[row, feature[node]] <= threshold[node] else right[node]
            leaves[tree, row] = node
    return leaves
