"""Estimating how many false cuts a molecule has in the BioNano model, and where they lie."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.optical.error_model.aligned import Aligned
from mmr_dask.optical.error_model.model import END, MIXTURE_MEANS, Model, size_classes

_ROUNDS = 500
_MOST_DROPPED = 5  # labels; a longer end may be from elsewhere
_UNSURE_PAIRS = 2  # at each end of an alignment
_MOST_UNSURE = 50  # labels among those pairs; more lie in a variant, and would take cubic time
_LEAST_CHANCE = 0.01


def fit_false_cuts(alignments: Sequence[Aligned], errors: Model) -> dict[str, Any]:
    """Return the parameters for the number and the positions of false cuts that fit these alignments.

    The fit allows for the ends of each molecule that are out of view. `errors` has the sizing, the chance of a label
    and a mean rate of false cuts.
    """
    cuts, views = zip(*(_in_view(each, errors) for each in alignments))
    counts = np.array([len(each) for each in cuts])
    spans = np.array(views)
    depths = np.abs(np.concatenate(cuts) - 0.5) - (0.5 - END)
    depths = depths[depths > 0]
    middles = np.diff(np.clip(spans, END, 1 - END))[:, 0] / (1 - 2 * END)
    reaches = np.clip(np.stack([END - spans, spans - (1 - END)]), 0, END)
    erf = np.vectorize(math.erf)

    def ends_in_view(sd: float) -> Array:
        masses = erf(reaches / (sd * math.sqrt(2))) / math.erf(END / (sd * math.sqrt(2)))
        return np.abs(np.diff(masses)).mean(axis=0)[:, 0]

    def likelihood(sd: float) -> float:
        mass = ends_in_view(sd).sum() * sd * math.erf(END / (sd * math.sqrt(2)))
        return float(-np.sum(depths**2) / (2 * sd**2) - len(depths) * math.log(mass))

    sd = max(np.geomspace(0.01, 0.2, 60), key=likelihood) if len(depths) else Model().false_end_sd
    ends = ends_in_view(sd)
    at_ends = len(depths) / max(ends.sum(), 1e-9)
    inside = (counts.sum() - len(depths)) / max(middles.sum(), 1e-9)
    share = at_ends / max(at_ends + inside, 1e-9)
    means = np.outer(share * ends + (1 - share) * middles, MIXTURE_MEANS)
    logs = counts[:, None] * np.log(np.maximum(means, 1e-300)) - means
    chances = np.exp(logs - logs.max(axis=1, keepdims=True))
    weights = np.full(3, 1 / 3)
    for _ in range(_ROUNDS):
        weights = np.mean(chances * weights / (chances @ weights)[:, None], axis=0)
    return {"false_mixture": weights, "false_end_share": share, "false_end_sd": sd}


def _in_view(each: Aligned, errors: Model) -> tuple[Array, list[float]]:
    """Return the false cuts, and from where to where they can be told, as shares of the molecule's length.

    An aligner tends to stop at a false cut near an end, so an end with labels left over is aligned again, all of it.
    """
    labels = each.molecule.positions
    sites = each.reference.positions
    length = each.molecule.length
    is_false = ~np.isin(np.arange(len(labels)), each.labels)
    view = []
    ascending = np.argsort(each.labels)
    for way, end in ((-1, 0.0), (1, length)):
        inwards = ascending[::-way]
        outermost = each.labels[inwards[0]]
        sure = inwards[min(_UNSURE_PAIRS, (len(inwards) - 1) // 2)]
        label = each.labels[sure]
        site = each.sites[sure]
        site_way = way if ascending[0] == 0 else -way
        dropped = len(labels[outermost::way]) - 1
        room = abs(end - labels[label])
        is_long = dropped > _MOST_DROPPED or abs(outermost - label) > _MOST_UNSURE
        if is_long or not 0 <= sites[site] + site_way * room <= each.reference.length:
            is_false[outermost::way] = False
            end = labels[outermost]
        elif dropped:
            seen = np.abs(labels[label::way] - labels[label])
            true = np.abs(sites[site::site_way][: 3 * len(seen)] - sites[site])
            is_false[label::way] = _without_a_site(seen, true, room, errors)
        view.append(end / length)
    return labels[is_false] / length, view


def _without_a_site(labels: Array, sites: Array, room: float, errors: Model) -> Array:
    """Return which labels the likeliest alignment leaves out. It starts with the first label and site, both at 0."""
    cut = np.clip(errors.cut_chances(sites), _LEAST_CHANCE, 1 - _LEAST_CHANCE)
    sizes = sites - sites[:, None]
    false = -math.log(max(errors.false_rate, 1e-7))
    classes = size_classes(sizes)
    missed = np.cumsum(-np.log1p(-cut))
    means = sizes * np.take(errors.laplace_location, classes)
    scales = np.maximum(sizes * np.take(errors.laplace_scale, classes), 1)
    # Entry [j, k] is -log of the chance of a step from site j to site k, without its sizing error.
    tolls = np.where(sizes > 0, np.log(2 * scales) + missed + np.log1p(-cut) - missed[:, None] - np.log(cut), np.inf)
    costs = np.full((len(labels), len(sites)), np.inf)
    parents = np.zeros((len(labels), len(sites)), int)
    costs[0, 0] = 0
    for label in range(1, len(labels)):
        earlier = costs[:label] + false * np.arange(label)[::-1, None]
        sizing = np.abs((labels[label] - labels[:label])[:, None, None] - means) / scales
        ways = (earlier[:, :, None] + tolls + sizing).reshape(-1, len(sites))
        costs[label] = ways.min(axis=0)
        parents[label] = ways.argmin(axis=0)
    last_sites = np.searchsorted(sites, sites + (room - labels)[:, None], side="right") - 1
    rest = false * np.arange(len(labels))[::-1, None] + missed[last_sites] - missed
    is_false = np.ones(len(labels), bool)
    label, site = divmod(int(np.argmin(costs + rest)), len(sites))
    while is_false[0]:
        is_false[label] = False
        label, site = divmod(parents[label, site], len(sites))
    return is_false
