"""Sums of integers by key, which are the same however the fragments are divided among tasks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, sorting_order
from mmr_dask.alignments.placements import WHOLE
from mmr_dask.runtime.scratch import ArrayHandle, Scratch

UNIT = 2 * WHOLE  # one fragment; a mate that was placed apart has half
PAIR_SHIFT = 32  # a key of two numbers has the first above so many bits
SECOND = (1 << PAIR_SHIFT) - 1


class Sums(NamedTuple):
    """Sorted keys that all differ, and named columns with a sum for each key."""

    keys: Array
    columns: dict[str, Array]

    @classmethod
    def of(cls, keys: Array, **columns: Array) -> "Sums":
        """Add up the values of equal keys. Each value is rounded first."""
        whole = {name: np.rint(column) if column.dtype.kind == "f" else column for name, column in columns.items()}
        runs = cls._of_runs(keys, whole)  # reads come mostly in order of position, so this leaves little to sort
        order = sorting_order(runs.keys)
        return cls._of_runs(runs.keys[order], {name: column[order] for name, column in runs.columns.items()})

    @classmethod
    def _of_runs(cls, keys: Array, columns: dict[str, Array]) -> "Sums":
        firsts = np.flatnonzero(np.append(len(keys) > 0, keys[1:] != keys[:-1]))
        sums = {name: np.add.reduceat(column.astype(np.int64, copy=False), firsts) for name, column in columns.items()}
        return cls(keys[firsts].astype(np.int64), sums)

    @classmethod
    def join(cls, parts: Sequence["Sums"]) -> "Sums":
        """Add up sums that have the same columns."""
        if len(parts) == 1:
            return parts[0]
        columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns}
        return cls.of(np.concatenate([part.keys for part in parts]), **columns)

    @classmethod
    def gather(cls, handles: Sequence[ArrayHandle]) -> "Sums":
        """Add up what tasks stored, holding little more than the result at a time."""
        waiting: list[dict[str, Array]] = []
        for handle in handles:
            waiting.append(handle.load())
            if handle is handles[-1] or sum(len(part["keys"]) for part in waiting) > 2 * len(waiting[0]["keys"]):
                total = cls.of(**{name: np.concatenate([part[name] for part in waiting]) for name in waiting[0]})
                waiting = [{"keys": total.keys} | total.columns]
        return total

    def store(self, scratch: Scratch) -> ArrayHandle:
        """Put the sums in the scratch store."""
        return scratch.put({"keys": self.keys} | self.columns)

    def fragments(self, name: str) -> Array:
        """Return a column in fragments rather than in UNIT."""
        return self.columns[name] / UNIT

    def at(self, keys: Array, name: str) -> Array:
        """Return a column in fragments at these keys, with 0 for those that have no sum."""
        places = np.searchsorted(self.keys, keys)
        has_sum = np.searchsorted(self.keys, keys, "right") > places
        values = np.zeros(len(keys))
        values[has_sum] = self.columns[name][places[has_sum]] / UNIT
        return values
