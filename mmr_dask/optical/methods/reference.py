"""The reference as the kernels see it, and the errors that they expect."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, offsets_of
from mmr_dask.optical.error_model.model import FAR, MIXTURE_MEANS, Model
from mmr_dask.optical.maps import Map, blur

REACH = 6  # a step may miss one site fewer than this
_GAP = 1e10  # between maps: longer than any contig, however it is scaled
_TYPICAL_LENGTH = 250_000


class Errors(NamedTuple):
    """The errors that an aligner expects.

    A fragment of r bases has the variance fixed^2 + sigma^2 r + (relative r)^2.
    """

    fixed: float = 400.0
    sigma: float = 0.0
    relative: float = 0.02
    missed: float = 0.12
    false_rate: float = 1e-5
    resolution: float = 1200.0

    def sd(self, sizes: Array, scaling: float = 0.0) -> Array:
        """Return the standard deviation of fragments of these sizes, given this doubt in the molecule's scale."""
        return np.sqrt(self.fixed**2 + self.sigma**2 * sizes + (self.relative**2 + scaling**2) * sizes**2)


def expected_errors(model: Model | None) -> Errors:
    """Return the errors to expect under `model`, or typical ones without it.

    No error is taken to be impossible, whatever the model says.
    """
    if model is None:
        return Errors()
    false_rate = model.false_rate + float(np.dot(model.false_mixture, MIXTURE_MEANS)) / _TYPICAL_LENGTH
    return Errors(
        fixed=max(model.measurement * math.sqrt(2 / 3), 200.0),
        sigma=model.sigma,
        relative=max(model.laplace_scale[-1] * math.sqrt(2), 0.01),
        missed=min(max(1 - float(np.polynomial.polynomial.polyval(FAR, model.cut_cubic)), 0.02), 0.5),
        false_rate=min(max(false_rate, 1e-6), 5e-5),
        resolution=max(model.resolution, 1000.0),
    )


class Reference:
    """The sites of all maps on one line, with those that are too close merged.

    Random sites follow, up to `least_sites`: a test against the other alignments needs enough of them.
    """

    def __init__(self, maps: Sequence[Map], resolution: float, least_sites: int = 0) -> None:
        self.maps = maps
        self.blurred = [blur(each.positions, resolution) for each in maps]
        self.starts = offsets_of(np.array([len(each.spots) for each in self.blurred]))
        offsets = np.cumsum([0, *(each.length + _GAP for each in maps)])
        self.real_sites = int(self.starts[-1])
        spacing = sum(each.length for each in maps) / self.real_sites
        decoys = np.random.default_rng(0).exponential(spacing, max(least_sites - self.real_sites, 0)) + resolution
        spots = [*(each.spots for each in self.blurred), np.cumsum(decoys)]
        self.sites = np.concatenate([each + offset for each, offset in zip(spots, offsets)])

    def map_of(self, site: int) -> int:
        """Return the index of the map that has this merged site."""
        return int(np.searchsorted(self.starts, site, side="right")) - 1

    def step_sizes(self) -> tuple[Array, Array]:
        """Return the size of each step, and whether it stays within one map.

        Entry [j, b] is for the step from site j to site j + b + 1.
        """
        padded = np.append(self.sites, self.sites[-1] + _GAP * np.arange(1, REACH + 1))
        sizes = np.lib.stride_tricks.sliding_window_view(padded[1:], REACH) - self.sites[:, None]
        return sizes, sizes < _GAP
