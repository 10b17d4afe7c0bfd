"""Reads from given exons, and readers for what `assemble` and `quantify` write."""

import csv
import re
from itertools import pairwise

import numpy as np

from mmr_dask.alignments.blocks import BLOCK
from mmr_dask.transcripts.chains import Chains


def bases_of(exons):
    return [position for start, end in exons for position in range(start, end)]


def blocks_under(positions):
    edges = [edge for a, b in pairwise(positions) if b != a + 1 for edge in (a + 1, b)]
    edges = [positions[0], *edges, positions[-1] + 1]
    return list(zip(edges[::2], edges[1::2]))


def sam_line(name, positions, flag=0, contig="one", strand="+", mate="* 0 0"):
    blocks = blocks_under(positions)
    cigar = f"{blocks[0][1] - blocks[0][0]}M" + "".join(f"{c - b}N{d - c}M" for (_, b), (c, d) in pairwise(blocks))
    tag = f" XS:A:{strand}" if len(blocks) > 1 and strand else ""
    return f"{name} {flag} {contig} {positions[0] + 1} 60 {cigar} {mate} * *{tag}"


def tiled(name, exons, step=5, fragment=None, length=50, **where):
    """A read, or with `fragment` a pair, at every `step`th base."""
    bases = bases_of(exons)
    lines = []
    for at in range(0, len(bases) - (fragment or length) + 1, step):
        left = bases[at : at + length]
        if fragment is None:
            lines.append(sam_line(f"{name}{at}", left, **where))
            continue
        right = bases[at + fragment - length : at + fragment]
        lines.append(sam_line(f"{name}{at}", left, 99, mate=f"= {right[0] + 1} 0", **where))
        lines.append(sam_line(f"{name}{at}", right, 147, mate=f"= {left[0] + 1} 0", **where))
    return lines


def make_fragments(reads_of_each, weights=None, strands=None):
    """Each fragment is a list of one or two reads, and each read a list of positions."""
    rows = [
        [
            (start, end - start, strands[number] if strands else 0, 0, i > 0, mate)
            for mate, read in enumerate(reads)
            for i, (start, end) in enumerate(blocks_under(read))
        ]
        for number, reads in enumerate(reads_of_each)
    ]
    return Chains(
        np.array([block for blocks in rows for block in blocks], BLOCK),
        np.array([len(blocks) for blocks in rows], np.int32),
        np.array(weights or [1] * len(rows), float),
    )


def write_gtf(path, transcripts, contig="one", strand="+"):
    """A transcript's gene is its name up to the dot."""
    lines = (
        f'{contig}\tx\texon\t{a + 1}\t{b}\t.\t{strand}\t.\tgene_id "{name.split(".")[0]}"; transcript_id "{name}";\n'
        for name, exons in transcripts.items()
        for a, b in exons
    )
    path.write_text("".join(lines))
    return path


def read_gtf(path):
    """Each transcript's attributes, with its `contig`, `strand` and 0-based `exons`."""
    found = {}
    for fields in (line.split("\t") for line in path.read_text().splitlines() if line[0] != "#"):
        attributes = dict(re.findall(r'(\w+) "([^"]*)"', fields[8]))
        if fields[2] != "gene":
            place = {"contig": fields[0], "strand": fields[6], "exons": []}
            exons = found.setdefault(attributes["transcript_id"], attributes | place)["exons"]
            exons += [(int(fields[3]) - 1, int(fields[4]))] * (fields[2] == "exon")
    return list(found.values())


def introns_of(exons):
    return tuple((b, c) for (_, b), (c, _) in pairwise(exons))


def read_table(path):
    """Rows by their first column."""
    with open(path, newline="") as file:
        return {next(iter(row.values())): row for row in csv.DictReader(file, delimiter="\t")}


def shapes(found):
    return [each["exons"] for each in found]
