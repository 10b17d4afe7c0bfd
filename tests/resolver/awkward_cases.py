"""Awkward inputs for the tests of resolving: drawn groups for the kernels, and records for whole runs."""

from random import Random
from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st

from definitions import LAYERS, Group, coverage_of
from mmr_dask.alignments.blocks import BLOCK
from mmr_dask.alignments.multimappers import MULTIMAPPER_CANDIDATE, MULTIMAPPER_SET, Multimappers
from mmr_dask.coverage_kernels.intervals import IN_LAYER, LAYER_SHIFT

CROWDED_CONTIGS = {"one": 260, "tiny": 13, "two": 170, "three": 90}
_COMPLEMENT = str.maketrans("ACGT", "TGCA")
_SPANS = {"12M": 12, "5M9N7M": 21, "3M40N9M": 52, "2S10M": 10, "4M2D8M": 14, "5=1X2I4M": 10, "4M1N4M2N4M": 15}


class Scene(NamedTuple):
    window: int
    boundaries: np.ndarray
    background: list
    choice_sets: list
    shard_cuts: np.ndarray

    @property
    def placed(self):
        return self.background + [
            block for choice_set in self.choice_sets for block in choice_set.candidates[choice_set.choice]
        ]

    @property
    def coverage(self):
        return coverage_of(self.placed, self.boundaries[-1])


@st.composite
def scenes(draw):
    """Groups of overlapping blocks on a small genome, whose pieces may be shorter than the window."""
    window, layers = draw(st.sampled_from([2, 3, 5, 20, 33])), draw(st.sampled_from([1, LAYERS]))
    pieces = draw(st.lists(st.integers(1, window) | st.integers(window, 5 * window), min_size=1, max_size=5))
    boundaries, random = np.cumsum([0, *pieces]), Random(draw(st.integers(0, 1 << 32)))
    length = int(boundaries[-1])

    def blocks(count):
        starts = [random.randrange(length) for _ in range(count)]
        return [(random.randrange(layers), at, min(at + random.randint(1, 2 * window), length)) for at in starts]

    def choice_set():
        candidates = [blocks(random.choice([1, 1, 2, 4])) for _ in range(random.randint(2, 4))]
        return Group(random.getrandbits(64) - (1 << 63), random.randrange(9), candidates, random.randrange(2))

    choice_sets = [choice_set() for _ in range(draw(st.integers(1, 10)))]
    cuts = np.unique([0, *draw(st.lists(st.integers(0, length), max_size=5)), IN_LAYER])
    return Scene(window, boundaries, blocks(draw(st.integers(0, 20))), choice_sets, cuts)


def block_array(blocks):
    return np.array([(start, end - start, layer, 0, 0, 0) for layer, start, end in blocks], BLOCK)


def multimappers_of(choice_sets, home_bins):
    """Each group's origin is its place in the list."""
    candidates = [blocks for choice_set in choice_sets for blocks in choice_set.candidates]
    return Multimappers(
        np.array(
            [(g.seed, i, home_bins[i], len(g.candidates), g.choice, 1, 0, 0, 0) for i, g in enumerate(choice_sets)],
            MULTIMAPPER_SET,
        ),
        np.array([(len(blocks), 0, 0, 0) for blocks in candidates], MULTIMAPPER_CANDIDATE),
        block_array([block for blocks in candidates for block in blocks]),
    )


def keys_of(starts, lengths):
    return np.array([start + i for start, length in zip(starts, lengths) for i in range(length)], np.int64)


def tiles_at(coverage, keys):
    return coverage[keys >> LAYER_SHIFT, keys & IN_LAYER].astype(np.int32)


def crowded_lines(kind, reads, seed=0, share_places=False):
    """STAR-style records on CROWDED_CONTIGS, by name. `kind` is "single", "paired" or "mixed".

    With `share_places`, some pairs of a read differ in only one mate.
    """
    random, lines = Random(seed), []
    for number in range(reads):
        name = f"read{number:05}"
        mates = 2 if kind == "paired" or (kind == "mixed" and random.random() < 0.5) else 1
        if random.random() < 0.03:
            flags = [4] if mates == 1 else [77, 141]
            lines += [f"{name} {flag} * 0 0 * * 0 0 ACGTACGTACGT * NH:i:0 HI:i:0" for flag in flags]
            continue
        hits = _draw_hits(random, mates, share_places)
        sequenced = ["".join(random.choices("ACGT", k=12)) for _ in range(mates)]
        for index, hit in enumerate(hits, 1):
            for mate, (contig, position, cigar, reverse) in enumerate(hit):
                flag, mate_fields = 16 * reverse + 256 * (index > 1), "* 0 0"
                if mates == 2:
                    span = max(at + _SPANS[shape] for _, at, shape, _ in hit) - min(at for _, at, _, _ in hit)
                    flag += 3 + (64 << mate) + 32 * (not reverse)
                    is_left = (position, reverse) < hit[1 - mate][1::2]
                    mate_fields = f"= {hit[1 - mate][1]} {span if is_left else -span}"
                bases = sequenced[mate].translate(_COMPLEMENT)[::-1] if reverse else sequenced[mate]
                edits = random.choice([0, 0, 0, 1, 2])
                tags = f"NH:i:{len(hits)} HI:i:{index} AS:i:{random.randrange(3)} NM:i:{edits}"
                lines.append(f"{name} {flag} {contig} {position} 3 {cigar} {mate_fields} {bases} * {tags}")
    return lines


def _draw_hits(random, mates, share_places):
    hits, wanted = [], random.choice([1, 1, 2, 2, 3, 5])
    while len(hits) < wanted:
        (contig,) = random.choices(list(CROWDED_CONTIGS), list(CROWDED_CONTIGS.values()))
        anchor, reverse = random.randint(1, CROWDED_CONTIGS[contig]), random.random() < 0.5
        hit = []
        for mate in range(mates):
            cigar = random.choice([cigar for cigar, span in _SPANS.items() if span <= CROWDED_CONTIGS[contig]])
            position = min(anchor + mate * random.randrange(30), CROWDED_CONTIGS[contig] - _SPANS[cigar] + 1)
            hit.append((contig, position, cigar, reverse ^ (mate == 1)))
        if share_places and mates == 2 and hits and hits[-1][0][::3] == hit[0][::3]:
            shared = random.randrange(2)
            hit[shared] = hits[-1][shared]
            hits.append(hit)
        elif not any(place in other for other in hits for place in hit):
            hits.append(hit)
    return hits


def by_coordinate(lines, contigs):
    ranks = {name: rank for rank, name in enumerate([*contigs, "*"])}
    return sorted(lines, key=lambda line: (ranks[line.split()[2]], int(line.split()[3])))
