"""A molecule with its pairs, as the estimators see it."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.optical.maps import Map

# A step of a contig's alignment spans a variant if it passes more labels or sites, or differs in size by both margins.
_MOST_PASSED = 6
_INDEL_BASES = 2000
_INDEL_SHARE = 0.1


class Aligned(NamedTuple):
    """Pairs with ascending sites, in which no label or site occurs twice."""

    reference: Map
    molecule: Map
    sites: Array
    labels: Array

    def between_variants(self) -> list["Aligned"]:
        """Return the stretches of three pairs or more that have no structural variant."""
        true, seen = self.sizes
        is_indel = np.abs(seen - true) > np.maximum(_INDEL_BASES, _INDEL_SHARE * true)
        passed = np.abs(np.diff([self.sites, self.labels])).max(axis=0)
        cuts = np.flatnonzero(is_indel | (passed > _MOST_PASSED)) + 1
        pieces = zip(np.split(self.sites, cuts), np.split(self.labels, cuts))
        return [self._replace(sites=sites, labels=labels) for sites, labels in pieces if len(sites) >= 3]

    @property
    def sizes(self) -> Array:
        """Return the distances between consecutive pairs: a row for the reference, and one for the molecule."""
        return np.abs(np.diff([self.reference.positions[self.sites], self.molecule.positions[self.labels]]))

    @property
    def inner_sites(self) -> tuple[Array, Array]:
        """Return the positions of the sites from the first pair to the last, and which of them have a label."""
        numbers = np.arange(self.sites[0], self.sites[-1] + 1)
        return self.reference.positions[numbers], np.isin(numbers, self.sites)

    @property
    def false_cuts(self) -> Array:
        """Return the positions of the labels between the first pair and the last that have no site."""
        return self.molecule.positions[np.setdiff1d(np.arange(self.labels.min(), self.labels.max()), self.labels)]
