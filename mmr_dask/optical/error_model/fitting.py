"""Estimating an error model from aligned molecules."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.optical.error_model import model
from mmr_dask.optical.error_model.aligned import Aligned
from mmr_dask.optical.error_model.false_cuts import fit_false_cuts

MIN_FRAGMENTS = 100
_SD_OF_MAD = 1.4826
_OUTLIER = 5  # standard deviations; beyond lie structural variants and wrong pairs
_CLEAR = 3000  # bases: a site this far from both neighbours is not lost for want of resolution


class _SitesSeen(NamedTuple):
    """An entry for each site that lies strictly inside an alignment."""

    cut: Array  # 1 if it has a label, else 0
    distances: Array  # the cubic's argument
    nearest: Array  # bases to the nearer neighbour


def fit_model(alignments: Sequence[Aligned], family: str) -> dict[str, Any]:
    """Return the parameters, by name, of the error model of this family that fits the alignments."""
    values = {"bionano": _bionano, "valouev": _valouev, "omblast": _omblast}[family](alignments)
    return {name: _rounded(value) for name, value in values.items()}


def _rounded(value: Any) -> Any:
    return [_rounded(each) for each in value] if np.ndim(value) else float(f"{value:.6g}")


def _spread(errors: Array) -> float:
    """Return the standard deviation about 0, outliers aside."""
    kept = errors[np.abs(errors) <= _OUTLIER * _SD_OF_MAD * np.median(np.abs(errors))]
    return math.sqrt(np.mean(kept**2))


def _sites_seen(alignments: Sequence[Aligned]) -> _SitesSeen:
    columns = []
    for each in alignments:
        sites, cut = each.inner_sites
        gaps = np.diff(sites)
        columns.append([cut[1:-1], model.neighbour_distances(sites)[1:-1], np.minimum(gaps[:-1], gaps[1:])])
    return _SitesSeen(*np.concatenate(columns, axis=1))


def _valouev(alignments: Sequence[Aligned]) -> dict[str, Any]:
    true, seen = np.concatenate([each.sizes for each in alignments], axis=1)
    return {
        "cut_cubic": [_sites_seen(alignments).cut.mean(), 0, 0, 0],
        "sigma": _spread((seen - true) / np.sqrt(np.maximum(true, 1))),
        "false_rate": sum(len(each.false_cuts) for each in alignments) / max(seen.sum(), 1),
    }


def _omblast(alignments: Sequence[Aligned]) -> dict[str, Any]:
    resolution = _resolution(alignments)
    cut, _, nearest = _sites_seen(alignments)
    clear = nearest >= min(max(_CLEAR, resolution), nearest.max())
    scales = []
    errors = []
    exact = []
    room = 0.0
    for each in alignments:
        true, seen = each.sizes
        scales.append(max(seen.sum(), 1) / max(true.sum(), 1))
        errors.append(seen - scales[-1] * true)
        gaps = np.diff(each.reference.positions[max(each.sites[0] - 1, 0) : each.sites[-1] + 2])
        crowded = max(each.sites[0] - 1, 0) + np.flatnonzero(gaps < resolution)
        alone = ~np.isin(each.sites, [crowded, crowded + 1])  # a merged label lies between its sites
        exact.append(alone[:-1] & alone[1:])
        room += np.maximum(true - 2 * resolution, 0).sum()  # nearer to a label, a false cut merges with it
    usable = np.concatenate(exact)
    if not usable.any():
        usable[:] = True
    spread = _spread(np.concatenate(errors)[usable])
    return {
        "cut_cubic": [cut[clear].mean(), 0, 0, 0],
        "false_rate": sum(len(each.false_cuts) for each in alignments) / max(room, 1),
        "resolution": resolution,
        "scaling": _cauchy_scale(np.array(scales) - 1),
        "measurement": spread * math.sqrt(3 / 2),  # two uniform errors in each fragment
    }


def _resolution(alignments: Sequence[Aligned]) -> float:
    """Return the gap that best divides the neighbouring sites that are seen apart from those that are not."""
    inner = [each.inner_sites for each in alignments]
    gaps = np.concatenate([np.diff(sites) for sites, _ in inner])
    apart = np.concatenate([cut[:-1] & cut[1:] for _, cut in inner])
    order = np.argsort(gaps, kind="stable")
    shortfall = np.append(0, np.cumsum(apart.mean() / 2 - apart[order]))[:-1]
    split = int(np.argmax(shortfall))
    return float(gaps[order[split - 1 : split + 1]].mean()) if split else 0.0


def _cauchy_scale(deviations: Array) -> float:
    """Return the likeliest scale of a Cauchy distribution that is cut off as the simulator's is."""
    widths = np.geomspace(1e-4, 1, 1000)
    fits = [
        np.log(width / (width**2 + deviations**2)).mean() - math.log(math.atan2(model.MOST_SCALING, width))
        for width in widths
    ]
    return float(widths[np.argmax(fits)]) if np.argmax(fits) else 0.0


def _bionano(alignments: Sequence[Aligned]) -> dict[str, Any]:
    true, seen = np.concatenate([each.sizes for each in alignments], axis=1)
    ratios = seen / np.maximum(true, 1)
    classes = model.size_classes(true)
    # A class without fragments takes the figures of all.
    samples = [ratios[classes == k] if k in classes else ratios for k in range(len(model.SIZE_CLASSES) + 1)]
    cut, distances, _ = _sites_seen(alignments)
    fitted: dict[str, Any] = {
        "cut_cubic": np.linalg.lstsq(np.vander(distances, 4, increasing=True), cut)[0],
        "laplace_location": [np.median(sample) for sample in samples],
        # The median deviation, since one structural variant would swamp the mean.
        "laplace_scale": [np.median(np.abs(sample - np.median(sample))) / math.log(2) for sample in samples],
    }
    false_rate = sum(len(each.false_cuts) for each in alignments) / max(seen.sum(), 1)
    if 2 * sum(len(each.sites) - 1 for each in alignments if each.molecule.is_contig) > len(true):
        return fitted | {"false_rate": false_rate}  # the mixture counts by the molecule, and expects three at most
    return fitted | fit_false_cuts(alignments, model.Model(**fitted, false_rate=false_rate))
