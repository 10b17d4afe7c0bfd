"""From the fragments of whole loci to transcripts with abundances."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mmr_dask.abundance.grouping import components
from mmr_dask.abundance.lengths import Lengths
from mmr_dask.alignments.rows import MINUS, PLUS
from mmr_dask.transcripts.abundance import estimate_counts
from mmr_dask.transcripts.assembling.coverage import Coverage
from mmr_dask.transcripts.assembling.junctions import find_junctions
from mmr_dask.transcripts.assembling.mate_graph import MateGraph, members
from mmr_dask.transcripts.assembling.phasing import Phasing, Segments, guide_walks
from mmr_dask.transcripts.assembling.selection import genes_of, select
from mmr_dask.transcripts.assembling.splice_graph import SpliceGraph, StrandEvidence, splice_graph
from mmr_dask.transcripts.assembling.strands import by_strand
from mmr_dask.transcripts.chains import Chains
from mmr_dask.transcripts.models import Exons, Model, Models
from mmr_dask.transcripts.options import Assembling

NOVEL = -1
MIN_GUIDE_COUNT = 1.0


class Assembled(NamedTuple):
    """One assembled transcript, with the expected number of its fragments."""

    model: Model
    guide: int  # the annotated transcript that this is, or NOVEL
    count: float  # type: ignore[assignment]


class Assembly(NamedTuple):
    """The genes that were assembled from one region."""

    genes: list[list[Assembled]]  # by position; each gene's transcripts by falling coverage
    crowded: list[int]  # the starts of loci that were over a limit


def assemble_loci(
    fragments: Chains, guides: Models, lengths: Lengths, has_strands: bool, options: Assembling
) -> Assembly:
    """Return the genes that explain the fragments of whole loci, guided by the annotated transcripts in them.

    `has_strands` is whether most spliced reads of the whole input tell their strand.
    """
    counts = estimate_counts(fragments, guides, lengths) if guides.total else np.empty(0)
    expressed = np.flatnonzero(counts >= MIN_GUIDE_COUNT)
    guides = guides.take(expressed)
    crowded: list[int] = []
    known = dict(zip(guides.each(), map(int, expressed)))
    found = dict(known)
    coverage = Coverage(fragments.block_starts, fragments.block_ends, fragments.block_weights)
    junctions, numbers = find_junctions(fragments, coverage, guides, has_strands, options)
    for evidence in by_strand(fragments, coverage, junctions, numbers, guides, lengths, options.max_gap):
        graph = splice_graph(evidence, lengths, options)
        transcripts, crowded_starts = _explain(graph, _walks(graph, evidence, lengths, options), options)
        crowded += crowded_starts
        for exons in transcripts:
            found.setdefault(Model(exons, evidence.strand), NOVEL)

    candidates = sorted(_without_copies_of_guides(found, guides))
    is_guide = np.array([found[model] != NOVEL for model in candidates], bool)
    kept, counts = select(fragments, Models.of(candidates), is_guide, junctions, lengths, options)
    chosen = [Assembled(candidates[i], found[candidates[i]], count) for i, count in zip(kept.tolist(), counts.tolist())]
    return Assembly(_by_gene(chosen), sorted(crowded))


def _walks(
    graph: SpliceGraph, evidence: StrandEvidence, lengths: Lengths, options: Assembling
) -> dict[Segments, float]:
    """Return the weights of the walks that fragments and guides take through the graph."""
    walks: dict[Segments, float] = {}
    if len(graph.tails):
        walks = Phasing(graph, lengths.plausible).walks(evidence.fragments, options.min_junction_fraction)
    guides = evidence.guides
    for walk in guide_walks(graph, guides.exon_starts, guides.exon_ends, guides.offsets):
        walks.setdefault(walk, MIN_GUIDE_COUNT)
    return walks


def _explain(graph: SpliceGraph, walks: dict[Segments, float], options: Assembling) -> tuple[list[Exons], list[int]]:
    """Return candidate transcripts that hold all steps and walks, and the starts of the loci over a limit."""
    roots = components(len(graph.starts), graph.tails, graph.heads)
    alone = np.bincount(roots, minlength=len(roots))[roots] == 1
    # Real data has far more stray reads than genes, so they are sifted in bulk.
    worthy = (graph.ends - graph.starts >= options.min_length) & (graph.depths >= options.min_unspliced_coverage / 2)
    single_exons = zip(graph.starts[alone & worthy].tolist(), graph.ends[alone & worthy].tolist())
    transcripts: list[Exons] = [(exon,) for exon in single_exons]
    crowded = []

    steps = dict(zip(zip(graph.tails.tolist(), graph.heads.tolist()), graph.support.tolist()))
    loci: dict[int, list[tuple[Segments, float]]] = defaultdict(list)
    for walk, weight in (walks | steps).items():
        if len(walk) > 1:
            loci[int(roots[walk[0]])].append((walk, weight))
    for root, evidence in loci.items():
        kept = sorted(evidence, key=lambda item: (-item[1], item[0]))[: options.max_locus_fragments]
        segments = sorted({segment for walk, _ in kept for segment in walk})
        bits = {segment: 1 << number for number, segment in enumerate(segments)}
        weights = {sum(bits[segment] for segment in walk): weight for walk, weight in kept}
        mates = MateGraph(weights, graph.unknown[segments].tolist())
        paths = mates.candidates()
        if len(kept) < len(evidence) or len(paths) > options.max_isoforms:
            crowded.append(int(graph.starts[root]))
        ranges = list(zip(graph.starts[segments].tolist(), graph.ends[segments].tolist()))
        for path in paths[: options.max_isoforms]:
            transcripts.append(_exons([ranges[number] for number in members(path)]))
    return transcripts, crowded


def _exons(segments: list[tuple[int, int]]) -> Exons:
    inner = [edge for (_, end), (start, _) in pairwise(segments) if end != start for edge in (end, start)]
    edges = [segments[0][0], *inner, segments[-1][1]]
    return tuple(zip(edges[::2], edges[1::2]))


def _introns(model: Model) -> Exons:
    return tuple((end, start) for (_, end), (start, _) in pairwise(model.exons))


def _without_copies_of_guides(found: dict[Model, int], guides: Models) -> Iterator[Model]:
    """A guide stands for what has its introns, or, if it has none, for an unspliced transcript that overlaps it."""
    chains = set(map(_introns, guides.each()))
    unspliced = guides.take(np.flatnonzero(np.diff(guides.offsets) == 1))
    for model, guide in found.items():
        if len(model.exons) > 1:
            is_copy = _introns(model) in chains
        else:
            overlaps = (unspliced.exon_starts < model.exons[0][1]) & (unspliced.exon_ends > model.exons[0][0])
            is_copy = bool(np.any(overlaps & (unspliced.strands | model.strand != PLUS | MINUS)))
        if guide != NOVEL or not is_copy:
            yield model


def _by_gene(transcripts: list[Assembled]) -> list[list[Assembled]]:
    models = Models.of([each.model for each in transcripts])
    genes = genes_of(models)
    counts = np.array([each.count for each in transcripts])
    by_gene: dict[int, list[Assembled]] = defaultdict(list)
    for i in np.lexsort((-counts / models.lengths, genes)).tolist():
        by_gene[int(genes[i])].append(transcripts[i])
    return list(by_gene.values())
