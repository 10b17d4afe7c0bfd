"""OMBlast (Leung and others, 2017): binned seeds, extension, and the heaviest path through the partial alignments.

Seeds are ranked by OMBlast's counts of matches and errors. From there on, a cost is -2 times the log of a likelihood
ratio: of the molecule's labels given the reference, against labels at random.
"""

import math

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.optical.kernels.dynamic_programming import UNMATCHED, Scoring, Steps
from mmr_dask.optical.kernels.joining import VERTEX, Jumps, apart_from, heaviest_path, linked
from mmr_dask.optical.kernels.seeds import TUPLE, bin_index, collect, extend_greedily, search_bins
from mmr_dask.optical.maps import MOLECULE_LABELS
from mmr_dask.optical.methods.aligner import (
    MOST_PLACES,
    SCALING,
    SURE,
    Aligner,
    Candidate,
    Refined,
    least_of_each,
    refined,
)
from mmr_dask.optical.methods.inversions import Inverter
from mmr_dask.optical.methods.reference import REACH
from mmr_dask.optical.methods.variants import NEAR, candidate_of
from mmr_dask.optical.methods.windows import doubtful, samples, stitched, strands_in, windows

_PARTIALS = 50
_NEARBY_PARTIALS = 15
_MISSED_IF_CROWDED = 0.35
# Of a partial alignment. Along a contig, chance offers many that would pay for a near jump.
_LEAST_GAIN = 3.0
_CONTIG_LEAST_GAIN = 15.0
_INDEL = 7.0
_INVERSION = 6.5
_DUPLICATION = 15.0  # or an insertion would pass for one, on a few pairs by chance
# These add to the cost of searching the reference. A contig's true pieces are long, so it can afford more.
_TRANSLOCATION = 3.0
_CONTIG_TRANSLOCATION = 8.0
_SHORT = 50_000.0
_SCALE_SD = 0.03
_STRIDE = 6  # labels of a contig for each tuple that is looked up at first
_RIVAL_SHARE = 0.5  # of a contig's best confidence, for another placement to be reported


class OmBlast(Aligner):
    """Joins partial alignments, and so places molecules that have structural variants."""

    default_confidence = 2.0

    def prepare(self) -> None:
        """Build the index of binned seeds, the tables of steps and the finder of short inversions."""
        sites = self.reference.sites
        errors = self.errors
        self.index = bin_index(sites)
        sizes, within = self.reference.step_sizes()
        # A site with a close neighbour may have merged with it in the molecule, though it did not here.
        gaps = np.diff(sites, prepend=-np.inf, append=np.inf)
        crowded = np.minimum(gaps[:-1], gaps[1:]) < errors.resolution + 2 * errors.fixed
        site_costs = -2 * np.log(np.where(crowded, max(errors.missed, _MISSED_IF_CROWDED), errors.missed))
        so_far = np.cumsum(site_costs)
        last_missed = np.minimum(np.arange(len(sites))[:, None] + np.arange(REACH), len(sites) - 1)
        missing = np.where(within, so_far[last_missed] - so_far[:, None] - 2 * math.log(1 - errors.missed), np.inf)

        def steps(sd: Array) -> Steps:
            return Steps(sites, 1 / sd, missing + np.log(2 * np.pi * sd**2))

        self.rough = steps(errors.sd(sizes, SCALING))
        self.fine = steps(errors.sd(sizes))
        self.inverter = Inverter(self.fine, site_costs, errors)

    def _scoring(self, labels: Array) -> Scoring:
        """Return the scoring of a molecule against chance.

        By chance, a fragment would be the resolution plus an exponential length, with this molecule's own mean.
        """
        resolution = self.errors.resolution
        false_rate = self.errors.false_rate
        rate = 1 / max((labels[-1] - labels[0]) / (len(labels) - 1) - resolution, resolution)
        per_label = -2 * (math.log(rate) + rate * resolution)
        per_base = 2 * (rate - false_rate)
        return Scoring(3, -2 * math.log(false_rate), per_label, per_base, end=0.0, limit=6.0, knee=2.0, drop=24.0)

    def _anchors(self, strands: Array, stride: int) -> Array:
        """Return the middles of the best seeds, and of the best near the first.

        A short inversion would otherwise be outdone by seeds elsewhere.
        """
        sites = self.reference.sites
        errors = self.errors
        relative = min(float(errors.sd(np.array(20_000.0))) / 20_000, 0.2)
        wanted = _seeded_labels(strands, stride)
        seeds = collect(search_bins, strands, wanted, sites, self.index, relative + SCALING, 2 * errors.fixed)
        if not len(seeds):
            return seeds
        weights = np.empty(len(seeds), np.int64)
        names = np.empty(len(seeds), np.int64)
        extend_greedily(strands, sites, seeds, 1.5 * relative, 2 * errors.fixed, weights, names)
        best = least_of_each(-weights, names, _PARTIALS)
        near = np.flatnonzero(np.abs(sites[seeds["site"]] - sites[seeds["site"][best[0]]]) < np.ptp(strands[0]))
        anchors = seeds[np.union1d(best, near[least_of_each(-weights[near], names[near], _NEARBY_PARTIALS)])]
        anchors["label"] += 1
        anchors["site"] += 1
        return anchors

    def scales(self, strands: Array) -> list[float]:
        """Return a molecule's scales, or for a contig the one scale that a sample of its windows shows.

        At a wrong scale, enough of a contig would align to make it seem sure.
        """
        if strands.shape[1] <= MOLECULE_LABELS:
            return super().scales(strands)
        ratios = []
        for window in samples(strands.shape[1]):
            sample = strands_in(strands, window)
            for candidate in self.best_candidates(sample)[:1]:
                if candidate.confidence >= self.threshold + SURE:
                    for _, labels, sites in candidate.chains:
                        ratios += list(np.diff(sample[0, labels]) / np.abs(np.diff(self.reference.sites[sites])))
        return [float(np.median(ratios)) if ratios else 1.0]

    def search(self, strands: Array, scale: float) -> list[Candidate]:
        """Return the heaviest paths through the partial alignments, one after another, down to the threshold."""
        is_contig = strands.shape[1] > MOLECULE_LABELS
        searching = math.log(2 * len(self.reference.sites) * strands.shape[1])
        found: list[Candidate] = []
        least = self.threshold
        translocation = searching + (_CONTIG_TRANSLOCATION if is_contig else _TRANSLOCATION)
        jumps = Jumps(_INDEL, _INVERSION, _DUPLICATION, translocation, NEAR, _SHORT, _SCALE_SD)
        if is_contig:
            vertices = self._contig_vertices(strands, scale, jumps)
        else:
            vertices = linked(self._window_vertices(strands, slice(0, None), scale))
        while len(vertices) and len(found) < MOST_PLACES:
            path, weights = heaviest_path(vertices, jumps)
            if (weights[-1] - searching) / math.log(10) < least:
                break
            vertices = apart_from(vertices, path)
            if not found:
                path, weights = self.inverter.improved(path, weights, strands, self._scoring(strands[0]))
            found.append(candidate_of(float(weights[-1] - searching) / math.log(10), path, self.errors))
            # A secondary gets no supplementary.
            jumps = jumps._replace(inversion=math.inf, duplication=math.inf, translocation=math.inf)
            if is_contig:  # or every repeat within a contig would make it a multimapper
                least = max(least, _RIVAL_SHARE * found[0].confidence)
        return found

    def _contig_vertices(self, strands: Array, scale: float, jumps: Jumps) -> Array:
        """Return the pairs of a contig's partial alignments.

        A few seeds find the long alignments. Each stretch that those leave in doubt is then searched by itself with
        all its seeds, so that no neighbour, such as a tandem repeat, can take its anchors.
        """
        labels = strands.shape[1]
        hasty = (self._window_vertices(strands, window, scale, _STRIDE) for window in windows(0, labels))
        vertices = linked(stitched(hasty))
        runs = doubtful(heaviest_path(vertices, jumps)[0] if len(vertices) else vertices, labels)
        again = (self._window_vertices(strands, window, scale) for run in runs for window in windows(*run))
        return linked(np.concatenate([vertices, stitched(again, int(vertices["partial"].max(initial=-1)) + 1)]))

    def _window_vertices(self, strands: Array, window: slice, scale: float, stride: int = 1) -> Array:
        """Return the pairs of the partial alignments in one window of the labels."""
        within = strands_in(strands, window)
        partials = refined(within, self.rough, self.fine, self._scoring(within[0]), self._anchors(within, stride))
        least_gain = _CONTIG_LEAST_GAIN if strands.shape[1] > MOLECULE_LABELS else _LEAST_GAIN
        vertices = self._vertices(partials, scale, least_gain)
        vertices["label"] += window.start
        vertices["offset"] = strands[0, vertices["label"]]
        return vertices

    def _vertices(self, partials: Refined, scale: float, least_gain: float) -> Array:
        usable = (partials.sites != UNMATCHED) & (partials.fits["cost"] < -2 * least_gain)[:, None]
        rows, columns = np.nonzero(usable)
        reverse = partials.reverse[rows]
        vertices = np.empty(len(rows), VERTEX)
        vertices["partial"] = rows
        vertices["reverse"] = reverse
        vertices["site"] = partials.sites[rows, columns]
        vertices["label"] = np.where(reverse, usable.shape[1] - 1 - columns, columns)
        vertices["position"] = self.reference.sites[vertices["site"]]
        # On the reverse strand, a step ends at the pair that comes first in the molecule.
        gains = -partials.step_costs[rows, columns] / 2
        vertices["gain"] = np.where(reverse, np.roll(gains, -1), gains)
        vertices["scale"] = partials.fits["scale"][rows]
        vertices["entry"] = np.log1p(((scale * vertices["scale"] - 1) / SCALING) ** 2)
        return vertices[np.argsort(vertices["label"], kind="stable")]


def _seeded_labels(strands: Array, stride: int) -> Array:
    """Return for each strand the first label of one tuple in every `stride`: the longest, which is the rarest."""
    sizes = strands[:, TUPLE:] - strands[:, :-TUPLE]
    blocks = np.pad(sizes, ((0, 0), (0, -sizes.shape[1] % stride))).reshape(2, -1, stride)
    return blocks.argmax(axis=2) + np.arange(0, sizes.shape[1], stride)
