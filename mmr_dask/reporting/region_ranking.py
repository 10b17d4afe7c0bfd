"""Choosing the regions that a report lists, so that no sample crowds out the others."""

from collections import Counter

from mmr_dask.reporting.page import Stats

LISTED = 10
# The samples after these would get a turn only if nearly all the regions of the earlier ones were the same.
_CONTENDERS = 5 * LISTED


def size_of_change(region: Stats) -> int:
    """Return how many alignments a region gained or lost."""
    return abs(region["after"] - region["before"])


class RegionRanking:
    """The regions that changed in one direction. Only those of the leading samples stay in memory."""

    def __init__(self) -> None:
        self._contenders: list[list[Stats]] = []
        self._samples_at: Counter[tuple[str, int]] = Counter()

    def add(self, sample: str, regions: list[Stats]) -> None:
        """Take in a sample's regions, which have the largest change first."""
        if regions:
            self._samples_at.update(map(_place, regions))
            self._contenders.append([region | {"sample": sample} for region in regions])
            self._contenders.sort(key=lambda own: -size_of_change(own[0]))
            del self._contenders[_CONTENDERS:]

    def listed(self) -> list[Stats]:
        """Return the regions as the samples pick them in turns, each its largest change that is not listed yet.

        Each has its `sample`, and the number of `samples` that have it among their own.
        """
        picked: dict[tuple[str, int], Stats] = {}
        for own in self._contenders * LISTED:
            region = next((region for region in own if _place(region) not in picked), None)
            if region is not None and len(picked) < LISTED:
                picked[_place(region)] = region | {"samples": self._samples_at[_place(region)]}
        return list(picked.values())


def _place(region: Stats) -> tuple[str, int]:
    return region["rname"], region["pos"]
