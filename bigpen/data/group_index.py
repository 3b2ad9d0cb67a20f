"""Groups of feature positions in compressed form."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp


def spans(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The ranges ``start, ..., start + size - 1``, one after another."""
    ends = np.cumsum(sizes)
    return np.repeat(starts - (ends - sizes), sizes) + np.arange(ends[-1] if len(ends) else 0)


def offsets(sizes: np.ndarray) -> np.ndarray:
    """Where each of consecutive runs starts, and then where the last one ends."""
    result = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=result[1:])
    return result


def union(*positions: np.ndarray) -> np.ndarray:
    """In increasing order. `np.unique` hashes its values, which takes several times as long."""
    values = np.sort(np.concatenate(positions))
    return values[np.diff(values, prepend=-1) != 0]


@dataclass(frozen=True)
class GroupIndex:
    """Group g holds the features ``members[starts[g]:starts[g + 1]]``: sorted, and at least one."""

    starts: np.ndarray
    members: np.ndarray
    n_features: int

    @classmethod
    def singletons(cls, n_features: int) -> Self:
        positions = np.arange(n_features + 1, dtype=np.int32)
        return cls(positions, positions[:-1], n_features)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    @cached_property
    def is_lasso(self) -> bool:
        """Whether group j is feature j."""
        p = self.n_features
        return len(self) == len(self.members) == p and bool(np.all(np.diff(self.members) == 1))

    @cached_property
    def overlaps(self) -> bool:
        is_member = np.zeros(self.n_features, bool)
        is_member[self.members] = True
        return bool(np.count_nonzero(is_member) < len(self.members))

    def sizes_of(self, groups: np.ndarray) -> np.ndarray:
        return self.starts[groups + 1] - self.starts[groups]

    def slots_of(self, groups: np.ndarray) -> np.ndarray:
        return spans(self.starts[groups], self.sizes_of(groups))

    def members_of(self, groups: np.ndarray) -> np.ndarray:
        return self.members[groups if self.is_lasso else self.slots_of(groups)]

    def transposed(self) -> tuple[np.ndarray, np.ndarray]:
        """Starts per feature into a list of the groups that hold it."""
        pattern = np.ones(len(self.members), bool), self.members, self.starts.astype(np.int32)
        by_feature = sp.csr_array(pattern, shape=(len(self), self.n_features)).tocsc()
        return by_feature.indptr, by_feature.indices

    def twins(self, weights: np.ndarray) -> np.ndarray:
        """For each group, the first one that has the same members and weight."""
        if not self.overlaps:
            return np.arange(len(self))
        # Two sums of random 64-bit keys: different sets collide with probability 2^-128.
        rng = np.random.default_rng(0)
        keys = [weights]
        for _ in range(2):
            random = rng.integers(2**64, size=self.n_features, dtype=np.uint64)
            keys.append(np.add.reduceat(random[self.members], self.starts[:-1]))
        order = np.lexsort(keys)
        differs = np.ones(len(self), bool)
        differs[1:] = np.any([key[order[1:]] != key[order[:-1]] for key in keys], axis=0)
        first = np.empty(len(self), np.int64)
        first[order] = order[differs][np.cumsum(differs) - 1]
        return first
