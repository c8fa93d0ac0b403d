"""Boosted trees in a form that is read without branching, after QuickScorer (doi:10.1145/2766462.2767733).

Each row starts with one bit for each of a tree's leaves. Every split clears those on the side that the row does not
take, which leaves one. The same split is applied to many rows at once, so the processor's vector units do the work.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numba
import numpy as np

from pvray.arrays import Bools, Floats, Ints
from pvray.models.settings import Scope
from pvray.models.tabular.trees.flat_trees import rounded_down

_MOST_LEAVES = 64
_ROWS_AT_ONCE = 256
_DE_BRUIJN = np.uint64(0x03F79D71B4CB0A89)  # times a single bit, its top six bits differ for each of the 64
_TOP_SIX = np.uint64(58)
_SLOTS = (_DE_BRUIJN << np.arange(_MOST_LEAVES, dtype=np.uint64)) >> _TOP_SIX


class Split(NamedTuple):
    """A value above the threshold goes right."""

    feature: int
    threshold: float
    gap_goes_right: bool
    left: int
    """A bit for each leaf on that side."""
    right: int


class Tree(NamedTuple):
    splits: Sequence[Split]
    leaves: Sequence[float]


class LeafMasks(NamedTuple):
    """The trees of several boosters, and their splits, end to end."""

    first_tree: Ints
    first_split: Ints
    feature: Ints
    threshold: Floats
    gap_goes_right: Bools
    left: Ints
    right: Ints
    values: Floats
    """[tree, slot]"""

    def predict(self, x: Floats) -> Floats:
        """[booster, row], the sum of each booster's trees for `x` [row, feature]."""
        return _sums(np.ascontiguousarray(x, np.float32), *self)


def leaf_masks(boosters: Iterable[Iterable[Tree]], leaves: int, scope: Scope) -> LeafMasks | None:
    """Return None for trees of too many `leaves`, and where each plant has a model, which is used too seldom to pay."""
    if leaves > _MOST_LEAVES or scope != "fleet":
        return None
    grouped = list(map(list, boosters))
    trees = [tree for booster in grouped for tree in booster]
    splits = np.array([split for tree in trees for split in tree.splits], "i4, f8, ?, u8, u8")
    feature, threshold, *sides = (splits[name].copy() for name in splits.dtype.names or ())
    values = np.zeros((len(trees), _MOST_LEAVES))
    for row, tree in zip(values, trees, strict=True):
        row[_SLOTS[: len(tree.leaves)]] = tree.leaves
    first_tree, first_split = np.cumsum([0, *map(len, grouped)]), np.cumsum([0, *(len(t.splits) for t in trees)])
    return LeafMasks._make((first_tree, first_split, feature, rounded_down(threshold), *sides, values))


@numba.njit(cache=True, nogil=True)
def _sums(
    x: Floats,
    first_tree: Ints,
    first_split: Ints,
    feature: Ints,
    threshold: Floats,
    gap_goes_right: Bools,
    left: Ints,
    right: Ints,
    values: Floats,
) -> Floats:
    sums = np.zeros((len(first_tree) - 1, len(x)))
    columns, ruled_out = np.zeros((x.shape[1], _ROWS_AT_ONCE), np.float32), np.empty(_ROWS_AT_ONCE, np.uint64)
    for start in range(0, len(x), _ROWS_AT_ONCE):
        count = min(_ROWS_AT_ONCE, len(x) - start)
        for row in range(count):
            for column in range(x.shape[1]):
                columns[column, row] = x[start + row, column]
        padded = -(-count // 32) * 32  # rows that fill no whole vector would be read one by one
        for booster in range(len(sums)):
            for tree in range(first_tree[booster], first_tree[booster + 1]):
                splits = range(first_split[tree], first_split[tree + 1])
                every = np.uint64(1)
                for row in range(padded):
                    ruled_out[row] = 0
                for split in splits:
                    at, bound, lefts, rights = feature[split], threshold[split], left[split], right[split]
                    every |= lefts | rights
                    if gap_goes_right[split]:
                        for row in range(padded):
                            ruled_out[row] |= rights if columns[at, row] <= bound else lefts
                    else:
                        for row in range(padded):
                            ruled_out[row] |= lefts if columns[at, row] > bound else rights
                for row in range(count):
                    sums[booster, start + row] += values[tree, (every ^ ruled_out[row]) * _DE_BRUIJN >> _TOP_SIX]
    return sums
