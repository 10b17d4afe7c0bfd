"""The dynamic programmes. An alignment is a chain of pairs of a label and a site; a step leads from one to the next.

The methods differ only in their `Steps` and `Scoring`. Lower costs are better.
"""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inner_kernel, kernel

UNMATCHED = -1
FIRST_LABELS = 32  # a scan starts an alignment at one of so many labels
BEAM = 256  # sites that an extension keeps for one label; only long tandem repeats offer more
_MOST_RESCALING = 1.25

# A label here counts along the strand: from the molecule's end if `reverse`.
ANCHOR = np.dtype([("reverse", "i8"), ("label", "i8"), ("site", "i8")])
FIT = np.dtype([(name, "f8") for name in ("cost", "scale", "chi_square", "steps", "missed")])
NODE = np.dtype([("cost", "f8"), ("label", "i4"), ("site", "i4"), ("parent", "i8")])


class Steps(NamedTuple):
    """The reference. Entry [j, b] is for the step from site j that misses b sites."""

    sites: Array
    precision: Array  # 1 / standard deviation of its size; never rises with b
    toll: Array  # infinite if the step leaves the map


class Scoring(NamedTuple):
    """The costs and limits of a step that do not depend on where it lies in the reference."""

    max_extra: int  # labels that one step may skip
    extra: float  # for each of them
    per_label: float  # gained for each label that a step passes, so that good alignments cost less than nothing
    per_base: float  # gained for each base
    end: float  # for each label before the first pair or after the last
    limit: float  # of the sizing error, in standard deviations
    knee: float  # beyond this many, the cost of the error grows linearly
    drop: float  # a chain is given up once it is this much worse than the best


class Workspace(NamedTuple):
    """The arrays in which an extension works, since kernels cannot allocate."""

    nodes: Array
    row_starts: Array  # where the nodes of each label start
    node_of_site: Array  # may hold anything: an entry counts only if the node points back


def workspace(labels: int, sites: int) -> Workspace:
    """Return a workspace for aligning a molecule with this many labels to this many sites."""
    return Workspace(np.empty(labels * BEAM, NODE), np.empty(labels + 1, np.int64), np.empty(sites, np.int64))


@inner_kernel
def _sizing(error: float, scoring: Scoring) -> float:
    return error * error if error <= scoring.knee else scoring.knee * (2 * error - scoring.knee)


@inner_kernel
def _molecule_cost(size: float, passed: int, scoring: Scoring) -> float:
    return scoring.extra * (passed - 1) - scoring.per_label * passed - scoring.per_base * size


@kernel
def scan(
    labels: Array, steps: Steps, scoring: Scoring, starts: Array, costs: Array, origins: Array, ends: Array
) -> None:
    """Find, for each site, the cheapest alignment of the whole molecule whose last pair has that site.

    Bit i of starts[j] lets an alignment start with label i at site j. `costs` and `origins` are rings of max_extra + 2
    rows. The rows of `ends` get the cost, the last label and a number that names the first pair.
    """
    sites, precision, toll = steps
    count = len(sites)
    reach = precision.shape[1]
    ring = len(costs)
    ends[0, :] = np.inf
    for label in range(len(labels)):
        cost = costs[label % ring]
        origin = origins[label % ring]
        for site in range(count):
            may_start = label < FIRST_LABELS and starts[site] >> label & 1
            cost[site] = scoring.end * label if may_start else np.inf
            origin[site] = site * FIRST_LABELS + label
        for passed in range(1, min(label, scoring.max_extra + 1) + 1):
            earlier = costs[(label - passed) % ring]
            earlier_origin = origins[(label - passed) % ring]
            size = labels[label] - labels[label - passed]
            own = _molecule_cost(size, passed, scoring)
            for site in range(count):
                if earlier[site] >= scoring.drop:
                    continue
                for missed in range(min(reach, count - 1 - site)):
                    target = site + missed + 1
                    excess = sites[target] - sites[site] - size
                    if excess * precision[site, reach - 1] > scoring.limit:
                        break
                    error = abs(excess) * precision[site, missed]
                    if error <= scoring.limit:
                        total = earlier[site] + own + toll[site, missed] + _sizing(error, scoring)
                        if total < cost[target]:
                            cost[target] = total
                            origin[target] = earlier_origin[site]
        rest = scoring.end * (len(labels) - 1 - label)
        for site in range(count):
            if cost[site] + rest < ends[0, site]:
                ends[0, site] = cost[site] + rest
                ends[1, site] = label
                ends[2, site] = origin[site]


@inner_kernel
def _extend(
    labels: Array, scale: float, steps: Steps, scoring: Scoring, first: int, anchor: int, way: int, work: Workspace
) -> tuple[float, int]:
    """Return the cost and last node of the cheapest chain from one pair, rightwards (way 1) or leftwards (-1)."""
    sites, precision, toll = steps
    nodes, row_starts, node_of_site = work
    reach = precision.shape[1]
    rows = len(labels) - first if way > 0 else first + 1
    nodes[0].cost = 0.0
    nodes[0].label = first
    nodes[0].site = anchor
    nodes[0].parent = -1
    row_starts[0] = 0
    row_starts[1] = 1
    count = 1
    lowest = 0.0
    best = scoring.end * (rows - 1)
    best_node = 0
    for row in range(1, rows):
        label = first + way * row
        start = count
        if row_starts[max(row - scoring.max_extra - 1, 0)] == count:
            break
        for passed in range(1, min(row, scoring.max_extra + 1) + 1):
            size = abs(labels[label] - labels[label - way * passed]) / scale
            own = _molecule_cost(size, passed, scoring)
            for parent in range(row_starts[row - passed], row_starts[row - passed + 1]):
                site = nodes[parent].site
                for missed in range(min(reach, len(sites) - 1 - site if way > 0 else site)):
                    target = site + way * (missed + 1)
                    left = min(site, target)
                    error = abs(abs(sites[target] - sites[site]) - size) * precision[left, missed]
                    if error > scoring.limit:
                        continue
                    total = nodes[parent].cost + own + toll[left, missed] + _sizing(error, scoring)
                    if total >= lowest + scoring.drop:
                        continue
                    node = node_of_site[target]
                    if not (start <= node < count and nodes[node].site == target):
                        if count - start == BEAM:
                            continue
                        node = count
                        node_of_site[target] = count
                        count += 1
                    elif total >= nodes[node].cost:
                        continue
                    nodes[node].cost = total
                    nodes[node].parent = parent
                    nodes[node].label = label
                    nodes[node].site = target
        row_starts[row + 1] = count
        for node in range(start, count):
            lowest = min(lowest, nodes[node].cost)
            total = nodes[node].cost + scoring.end * (rows - 1 - row)
            if total < best:
                best = total
                best_node = node
    return best, best_node


@inner_kernel
def _through(
    labels: Array, scale: float, steps: Steps, scoring: Scoring, label: int, site: int, work: Workspace, chain: Array
) -> float:
    """Return the cost of the cheapest alignment that has this pair, and fill `chain` with each label's site."""
    chain[:] = UNMATCHED
    total = 0.0
    for way in range(-1, 2, 2):
        cost, node = _extend(labels, scale, steps, scoring, label, site, way, work)
        total += cost
        while node >= 0:
            chain[work.nodes[node].label] = work.nodes[node].site
            node = work.nodes[node].parent
    return total


@inner_kernel
def _ends(chain: Array) -> tuple[int, int]:
    """Return the first and the last label that have a site."""
    first = 0
    last = len(chain) - 1
    while chain[first] == UNMATCHED:
        first += 1
    while chain[last] == UNMATCHED:
        last -= 1
    return first, last


@kernel
def extend_anchors(
    strands: Array, steps: Steps, scoring: Scoring, anchors: Array, work: Workspace, chain: Array, costs: Array
) -> None:
    """Fill `costs` with the cost of the cheapest alignment through each anchor.

    `strands` has the labels as read from either end.
    """
    for number, anchor in enumerate(anchors):
        costs[number] = _through(strands[anchor.reverse], 1.0, steps, scoring, anchor.label, anchor.site, work, chain)


@kernel
def refine(
    strands: Array,
    rough: Steps,
    fine: Steps,
    scoring: Scoring,
    rounds: int,
    anchors: Array,
    work: Workspace,
    chains: Array,
    step_costs: Array,
    fits: Array,
) -> None:
    """Align through each anchor roughly; then, `rounds` times, fit the molecule's scale and align finely.

    Each anchor gets a row of `chains`, and one of `step_costs` with the cost of the step that ends at each label. A
    local alignment, whose ends cost nothing, always spans its anchor's label.
    """
    for number, anchor in enumerate(anchors):
        labels = strands[anchor.reverse]
        chain = chains[number]
        fit = fits[number]
        fit.scale = 1.0
        fit.cost = _through(labels, 1.0, rough, scoring, anchor.label, anchor.site, work, chain)
        for _ in range(rounds):
            first, last = _ends(chain)
            if first < last:
                ratio = (labels[last] - labels[first]) / (fine.sites[chain[last]] - fine.sites[chain[first]])
                fit.scale = min(max(ratio, 1 / _MOST_RESCALING), _MOST_RESCALING)
            middle = (first + last) // 2  # the pairs at the ends are the least sure
            while chain[middle] == UNMATCHED:
                middle += 1
            fit.cost = _through(labels, fit.scale, fine, scoring, middle, chain[middle], work, chain)
            first, last = _ends(chain)
            # The rough alignment may have crossed an indel that parts the middle from the anchor.
            if scoring.end == 0 and not first <= anchor.label <= last:
                fit.cost = _through(labels, fit.scale, fine, scoring, anchor.label, anchor.site, work, chain)
        fit.chi_square = 0.0
        fit.steps = 0.0
        fit.missed = 0.0
        step_costs[number, :] = 0.0
        previous = -1
        for label in range(len(chain)):
            if chain[label] == UNMATCHED:
                continue
            if previous >= 0:
                site = chain[previous]
                size = (labels[label] - labels[previous]) / fit.scale
                missed = chain[label] - site - 1
                error = abs(fine.sites[chain[label]] - fine.sites[site] - size) * fine.precision[site, missed]
                own = _molecule_cost(size, label - previous, scoring)
                step_costs[number, label] = own + fine.toll[site, missed] + _sizing(error, scoring)
                fit.chi_square += error * error
                fit.steps += 1
                fit.missed += missed
            previous = label


@kernel
def mark_distinct(chains: Array, reverse: Array, order: Array, kept: Array) -> None:
    """Mark in `kept`, going through `order`, the alignments that share no pair with one that was kept before."""
    for rank, one in enumerate(order):
        kept[rank] = True
        for earlier in range(rank):
            other = order[earlier]
            if kept[rank] and kept[earlier] and reverse[one] == reverse[other]:
                for label in range(chains.shape[1]):
                    if chains[one, label] == chains[other, label] and chains[one, label] != UNMATCHED:
                        kept[rank] = False
