"""Accuracy and growth of `optical align` on contigs. Prints the tables of optical.md.

    python -m benchmarks.tools.optical_contigs simulated REFERENCE DIR        many variants, against their truth
    python -m benchmarks.tools.optical_contigs growth REFERENCE DIR           time and memory as a contig grows
    python -m benchmarks.tools.optical_contigs peer REFERENCE DIR QUERY XMAP  real contigs, against a peer's XMAP

REFERENCE is a CMAP file. `simulated` draws from its first map, and `growth` only takes the sizes of its fragments.

Needs: apt-get install time
"""

import argparse
import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measuring import MMR_DASK, hardware, measure, print_table
from benchmarks.tools.optical import align, rows_of
from mmr_dask.optical.formats.read_maps import Table, read_maps
from mmr_dask.optical.formats.write_maps import cmap_lines
from mmr_dask.optical.maps import Map, blur

# The least and the most bases of each kind of event. Unrelated labels stand in for a gap in the reference.
EVENTS = {
    "insertion": (5_000, 200_000),
    "deletion": (5_000, 300_000),
    "inversion": (50_000, 2_000_000),
    "duplication": (50_000, 300_000),
    "translocation": (200_000, 1_000_000),
    "unrelated": (100_000, 2_000_000),
}
EVENT_WEIGHTS = np.array([8, 8, 2, 1, 1, 1]) / 21
FLANK = 100_000  # bases between two events, at least
BREAKPOINT = 15  # sites by which a call may miss its event; bases would not do beside a gap in the reference
NO_SITE = -1


class Event(NamedTuple):
    kind: str
    start: float
    end: float


class Contig(NamedTuple):
    map: Map
    pairs: set[tuple[int, int]]  # of a site and a label, from 1; a merged label has several
    events: list[Event]


def draw_contig(id: str, source: Map, labels: int, spacing: float, random: np.random.Generator) -> Contig:
    """A contig from this many sites or a few more, with an event every `spacing` bases."""
    sites = source.positions
    density = len(sites) / source.length
    positions = []
    origins = []
    events = []
    length = 0.0

    def copy(start: float, end: float, reverse: bool = False) -> None:
        nonlocal length
        numbers = np.arange(*np.searchsorted(sites, [start, end]))[:: -1 if reverse else 1]
        positions.append(length + (end - sites[numbers] if reverse else sites[numbers] - start))
        origins.append(numbers)
        length += end - start

    def invent(size: float) -> None:
        nonlocal length
        positions.append(length + np.sort(random.uniform(0, size, random.poisson(size * density))))
        origins.append(np.full(len(positions[-1]), NO_SITE))
        length += size

    at = random.uniform(0, max(source.length - 1.2 * labels / density, 0))
    while True:
        end = at + FLANK + random.exponential(spacing - FLANK)
        copy(at, end)
        at = end
        if sum(map(len, origins)) >= labels or at >= source.length:
            break
        kind = str(random.choice(list(EVENTS), p=EVENT_WEIGHTS))
        size = float(np.exp(random.uniform(*np.log(EVENTS[kind]))))
        if kind in ("insertion", "unrelated"):
            invent(size)
        elif kind in ("inversion", "duplication"):
            copy(at, at + size, kind == "inversion")
        elif kind == "translocation":
            start = (at + random.uniform(0.2, 0.8) * source.length) % (source.length - size)
            copy(start, start + size)
        end = at + size if kind in ("deletion", "inversion", "unrelated") else at
        events.append(Event(kind, at, at + size if kind == "duplication" else end))
        at = end
    return Contig(*with_errors(id, np.concatenate(positions), np.concatenate(origins), random), events)


def with_errors(
    id: str, positions: np.ndarray, origins: np.ndarray, random: np.random.Generator
) -> tuple[Map, set[tuple[int, int]]]:
    """The errors of a consensus map: 2% of sites missed, a false label in 500 kb, and sizes off by 100 bases and 1%."""
    seen = random.random(len(positions)) > 0.02
    false = random.uniform(0, positions[-1], random.poisson(positions[-1] / 500_000))
    positions = np.append(positions[seen], false)
    order = np.argsort(positions)
    origins = np.append(origins[seen], np.full(len(false), NO_SITE))[order]
    spots, offsets = blur(positions[order], 1000)
    sizes = np.diff(spots, prepend=0)
    spots = np.cumsum(np.maximum(random.normal(sizes, np.hypot(100, sizes / 100)), 1)) * random.uniform(0.98, 1.02)
    numbers = np.repeat(np.arange(len(spots)), np.diff(offsets))
    length = spots[-1] + 1000
    if random.random() < 0.5:
        spots = length - spots[::-1]
        numbers = len(spots) - 1 - numbers
    pairs = {(site + 1, label + 1) for site, label in zip(origins.tolist(), numbers.tolist()) if site != NO_SITE}
    return Map(id, length, spots), pairs


def pairs_by_label(xmap: Path, best_only: bool) -> dict[tuple[str, int], set[tuple[str, int]]]:
    """The sites of each label of each query. The rows of a best placement are as confident as the first."""
    confidences: dict[str, str] = {}
    sites = defaultdict(set)
    for row in Table(str(xmap)):
        if confidences.setdefault(row[1], row[8]) == row[8] or not best_only:
            for site, label in re.findall(r"\((\d+),(\d+)\)", row[13]):
                sites[row[1], int(label)].add((row[2], int(site)))
    return sites


def label_shares(contigs: list[Contig], source: Map, xmap: Path) -> list[str]:
    """The share of labels with a site that got it, and the share of pairs that are wrong."""
    true = defaultdict(set)
    for contig in contigs:
        for site, label in contig.pairs:
            true[contig.map.id, label].add((source.id, site))
    found = pairs_by_label(xmap, best_only=True)
    right = sum(bool(sites & true.get(label, set())) for label, sites in found.items())
    return [f"{right / len(true):.1%}", f"{1 - right / len(found):.1%}"]


def simulated(options: argparse.Namespace) -> None:
    query, xmap, seen = (options.folder / name for name in ("contigs.cmap", "found.xmap", "seen.tsv"))
    source = next(read_maps(str(options.reference)))
    random = np.random.default_rng(options.seed)
    contigs = [draw_contig(str(n + 1), source, options.labels[0], 5e5, random) for n in range(options.contigs)]
    query.write_text("".join(cmap_lines([each.map for each in contigs], len(contigs))))
    align(options.reference, query, xmap, variants=seen)
    print_table(["Labels given their site", "Pairs that are wrong"], [label_shares(contigs, source, xmap)])
    events = {each.map.id: each.events for each in contigs}
    found = set()
    false: Counter[str] = Counter()
    for call in rows_of(seen):
        ends = np.searchsorted(source.positions, [int(call["position"]), int(call["other_position"])])
        near = [
            (call["molecule"], each)
            for each in events[call["molecule"]]
            if each.kind == call["kind"]
            and np.abs(ends[:, None] - np.searchsorted(source.positions, [each.start, each.end])).min() <= BREAKPOINT
        ]
        found.update(near)
        false[call["kind"]] += not near
    made = Counter(each.kind for contig in contigs for each in contig.events)
    reported = Counter(each.kind for _, each in found)
    rows = [[kind, made[kind], reported[kind], false[kind]] for kind in EVENTS if kind != "unrelated"]
    print_table(["Variant", "Simulated", "Reported as such", "Calls without such a variant"], rows)


def growth(options: argparse.Namespace) -> None:
    maps, query, xmap = (options.folder / name for name in ("random.cmap", "contigs.cmap", "found.xmap"))
    random = np.random.default_rng(options.seed)
    sizes = np.diff(next(read_maps(str(options.reference))).positions)
    sites = np.cumsum(random.choice(sizes[sizes < 100_000], options.sites))
    source = Map("1", sites[-1] + 1, sites)
    maps.write_text("".join(cmap_lines([source], 1)))
    rows = []
    for labels in options.labels:
        contig = draw_contig("1", source, labels, 2e6, random)
        query.write_text("".join(cmap_lines([contig.map], 1)))
        cost = measure([MMR_DASK, "optical", "align", maps, query, "-o", xmap, "--no-exact-step", "--threads", "1"])
        costs = f"{cost.cpu:.1f}", f"{cost.memory / 2**20:.0f}"
        rows.append([f"{len(contig.map.positions):,}", *costs, *label_shares([contig], source, xmap)])
    print_table(["Labels", "CPU, s", "Peak memory, MiB", "Labels given their site", "Pairs that are wrong"], rows)


def peer(options: argparse.Namespace) -> None:
    query, theirs = options.files
    xmap = options.folder / "found.xmap"
    seen = options.folder / "seen.tsv"
    align(options.reference, query, xmap, variants=seen)
    own = pairs_by_label(xmap, best_only=True)
    other = pairs_by_label(theirs, best_only=False)
    shared = [len(sites & own.get(label, set())) for label, sites in other.items()]
    pairs = sum(map(len, other.values()))
    agreed = np.count_nonzero(shared)
    row = [pairs, f"{sum(shared) / pairs:.1%}", len(other), f"{agreed / len(other):.1%}", len(own)]
    print_table(["Their pairs", "Recovered", "Their labels", "Given one of their sites", "Our pairs"], [row])
    print(seen.read_text(), end="")


def main() -> None:
    tables = {table.__name__: table for table in (simulated, growth, peer)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=tables)
    parser.add_argument("reference", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("files", type=Path, nargs="*")
    parser.add_argument("--labels", type=int, nargs="+", default=[1400], help="sites to draw for each contig")
    parser.add_argument("--contigs", type=int, default=40)
    parser.add_argument("--sites", type=int, default=70_000, help="of the reference that `growth` makes")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if options.table == "peer" and len(options.files) != 2:
        parser.error("peer needs QUERY and XMAP")
    options.folder.mkdir(parents=True, exist_ok=True)
    print(hardware())
    tables[options.table](options)


if __name__ == "__main__":
    main()
