"""Warnings about what resolving left alone, dropped or could not judge, and about options that had no effect."""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any

from mmr_conversion.bam.header import Header
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.fragment_lengths import FEWEST_PAIRS
from mmr_dask.options import Binning, Options, Resolving, Writing, flags_of
from mmr_dask.options.naming import Naming
from mmr_dask.resolver.survey import Survey
from mmr_dask.wording import counted

A_FEW = 5  # reads; real files nearly always have so many of each routine kind

_LISTING_FLAGS = {
    "STAR": "STAR's --outSAMmultNmax -1",
    "hisat2": "HISAT2's -k",
    "bowtie2": "Bowtie 2's -k",
    "bowtie": "Bowtie's -k or -a",
    "bwa": "bwa mem's -h 100 or -a",
    "minimap2": "minimap2's --secondary=yes -N",
    "tophat": "TopHat's -g",
    "subread": "Subread's --multiMapping -B",
}
# With -a, bwa mem writes no XA, and no secondary records for a proper pair either.
_LISTING_FLAGS_FOR_PAIRS = _LISTING_FLAGS | {"bwa": "bwa mem's -h 100 without -a"}
_ANY_LISTING_FLAG = "STAR's --outSAMmultNmax -1, the -k of HISAT2 or Bowtie 2, or bwa mem's -h"
_NO_STRANDS = "since no record has XS:A; for a stranded protocol give --library-type"

# Each is what the count counts, in the singular, and what to say of it.
_ALWAYS = {
    "unreadable_hits": (
        "XA hit",
        "malformed or outside the header's contigs, so no candidate; a read with no other stays as it was. Keep every "
        "@SQ line when filtering, or have the aligner write its hits as records",
    ),
    "without_bases": (
        "read",
        "placed by a record without bases, since no record had bases that fit; resolve before filtering or cutting "
        "out regions, which can remove the record that holds them",
    ),
    "shared_names": (
        "read",
        "named like a read in another run and resolved apart, but whatever reads the merged alignments will take "
        "them for one read: give each run a read group of its own",
    ),
    "namesakes": (
        "name",
        "shared by primaries with different bases, which all stay as different reads. Where their other records "
        "cannot be told apart they are not resolved: give each run a read group of its own before merging",
    ),
    "over_list_limit": ("read", "left at the first choice, with more candidates than -L allows; raise it"),
    "many_segments": (
        "read",
        "left as aligned, with more than two segments or segments of unknown order; only single reads and pairs are "
        "resolved, so flag each paired record as either the first mate or the last",
    ),
    "lone_hits": (
        "read",
        "left as aligned, since NH counts several hits and the file has only one. To list them all, align with "
        "{listing}, and keep the secondary records",
    ),
    "parts_without_primary": (
        "read",
        "left without a primary, since the file has only further parts of a split alignment; resolve before "
        "filtering or cutting out regions",
    ),
}
_ORPHANS = (
    "with secondary records but no primary, {fate}. Deduplicating, filtering or cutting out regions before resolving "
    "leaves such records: resolve first{otherwise}"
)
_IF_MANY = {
    "unlisted_ties": (
        "read",
        "left as aligned, since XS or X0 tells of equally good hits that are not listed; align with {listing}",
    ),
    "partly_listed": ("read", "resolved among fewer hits than NH counts; align with {listing}, and filter afterwards"),
    "without_valid_pair": (
        "pair",
        "resolved mate by mate, since the aligner left the mates apart or no two places make a fragment of the "
        "library; -i sets the longest span, and --preset hic suits contacts",
    ),
    "over_pair_limit": ("pair", "resolved mate by mate, with more valid pairs than -A allows; raise it"),
    "without_mate": (
        "read",
        "with a mate that is not in the file, so that no new pair could be built; resolve before filtering, and "
        "give -r if the mates' names differ at the end",
    ),
    "without_edits": ("read", "not filtered by edits, for lack of NM, MD and nM; samtools calmd adds them"),
    "with_alt_hits": ("read", "kept off ALT contigs where the primary assembly fits; --allow-alt lets those compete"),
    "rescued": ("read", "left where Cell Ranger rescued them (mm:i:1); remove that tag to let them move"),
    "dropped_parts": (
        "read",
        "moved to an alignment that covers the bases of a split part, which became secondary; leave out -b to keep it",
    ),
    "nameless": ("record", "named *, and so left as aligned; keep the read names to resolve them"),
}


def warnings_of_input(surveyed: Survey[Any], counts: ReadCounts, options: Resolving) -> Iterator[str]:
    """Yield a line for each kind of read that the user should hear of, and for options that found nothing to do."""
    yield from _warnings_of_counts(surveyed, counts, options)
    yield from warnings_of_molecules(counts, options)
    is_smoothed = options.objective == "variance" and not options.mitie_objective
    if options.weight_tag and is_smoothed and counts.moved:
        yield (
            "the variance prefers smooth coverage, and so moves reads away from the tall stacks that collapsed reads "
            "make; with --weight-tag, give --objective likelihood"
        )
    if not surveyed.rows.facts.has_strands:
        yield from _no_effect(options, ("strand_specific",), _NO_STRANDS)
    if not counts.with_variants:
        yield from _no_effect(options, ("use_variants",), "since no record has XM:i or XG:i")
    if not surveyed.rows.facts.has_pairs:
        yield from _no_effect(options, ("max_fragment_size", "max_pair_list_length"), "since no read is paired")


def warnings_of_molecules(counts: ReadCounts, options: Resolving) -> Iterator[str]:
    """Yield a line for the reads that lack a tag of molecules, and for such tags that no option named."""
    barcodes = (
        (counts.without_umi, "UMI", options.umi_tag, "--umi-tag"),
        (counts.without_cell, "cell barcode", options.cell_tag, "--cell-tag"),
    )
    for count, noun, tag, flag in barcodes:
        if count:
            where = "at the end of the name" if tag == "name" else f"in {tag}"
            if tag == "name":
                where = "in that field of the name" if options.umi_field else where
                flag += " and --umi-field"
            yield (
                f"{counted(count, 'read')} without a {noun} {where}, so that each counts as a molecule of its own; "
                f"check {flag}, or filter such reads out"
            )
    if counts.without_weight:
        yield (
            f"{counted(counts.without_weight, 'read')} without {options.weight_tag}, so that each counts once; "
            "check --weight-tag"
        )
    if counts.bad_weights:
        yield (
            f"{counted(counts.bad_weights, 'read')} whose {options.weight_tag} is not a positive integer, so that each "
            f"counts once; write it as {options.weight_tag}:i"
        )
    if counts.with_ub and not options.umi_tag:
        yield (
            "records have UB tags: give --umi-tag UB, and --cell-tag CB for single cells, so that the copies of a "
            "molecule move together and count once"
        )
    if counts.with_xw and not options.weight_tag:
        yield "records have XW tags: if that is how many reads each stands for, give --weight-tag XW"


def _warnings_of_counts(surveyed: Survey[Any], counts: ReadCounts, options: Resolving) -> Iterator[str]:
    listing = _listing_flag(surveyed.source.header, surveyed.rows.facts.has_pairs)
    has_other_hits = counts.multimappers or counts.lone_hits or counts.with_alt_hits or counts.unreadable_hits
    if counts.unique and not has_other_hits:
        yield (
            f"no multimappers found. The aligner may report only one place for each read (give {listing}; see "
            "docs/recipes/aligners.md), or secondary records were filtered out, or the file is resolved already"
        )
    orphans = _ORPHANS.format(fate="each given one and counted as moved", otherwise=", or give --drop-orphans")
    if options.drop_orphans:
        orphans = _ORPHANS.format(fate="dropped", otherwise="")
    for name, (noun, note) in (_ALWAYS | {"orphans": ("read", orphans)} | _IF_MANY).items():
        count = getattr(counts, name)
        if count > (A_FEW if name in _IF_MANY else 0):
            yield f"{counted(count, noun)} {note.format(listing=listing)}"
    is_guess = surveyed.rows.facts.has_pairs and not surveyed.fragments and not surveyed.params.limits.counts_introns
    if is_guess and not options.no_pairs and counts.multimappers > A_FEW:
        yield (
            f"fewer than {FEWEST_PAIRS} unique proper pairs to learn the fragment lengths from, so a new pair may be "
            f"up to {surveyed.params.limits.longest:,} bases long; -i sets that"
        )


def _listing_flag(header: Header, has_pairs: bool) -> str:
    programs = " ".join(re.findall(r"\t(?:ID|PN):([^\t\n]*)", "\n".join(re.findall(r"(?m)^@PG.*", header.text))))
    flags = _LISTING_FLAGS_FOR_PAIRS if has_pairs else _LISTING_FLAGS
    for program, flag in flags.items():
        if re.search(rf"\b{program}", programs, re.IGNORECASE):
            return flag
    return _ANY_LISTING_FLAG


def idle_options(
    options: Resolving, writing: Writing, binning: Binning, kinds: set[str], names_genes: bool
) -> Iterator[str]:
    """Yield a line for the options that the other options make void.

    `kinds` are the outputs: table, bam, sam or cram. `names_genes` is whether there are counts or a report too.
    """
    is_likelihood = options.objective == "likelihood"
    mitie = ("segment_file", "loss_file", "read_len", "mitie_variance", "zero_expect_unpred")
    of_variance = ("window_size",) if names_genes or options.library_type else ("window_size", "annotation")
    writes_alignments = bool(kinds - {"table"})
    rules = [
        (options.annotation is None, options, tuple(vars(Naming())), "without -a"),
        (not options.mitie_objective, options, mitie, "without -m"),
        (is_likelihood, options, ("window_size",), "with --objective likelihood"),
        (is_likelihood and options.iterations > 0, options, ("init", "init_secondary"), "with --objective likelihood"),
        (options.mitie_objective and not options.mitie_variance, options, of_variance, "with -m alone"),
        (options.pre_filter_off, options, ("filter_dist", "filter_rate"), "with -f"),
        (options.no_pairs, options, ("max_pair_list_length",), "when mates are resolved singly"),
        (options.is_stranded, options, ("strand_specific",), "with a stranded --library-type"),
        (not writes_alignments, writing, tuple(vars(writing)), "without -o; export takes the same options"),
        (writes_alignments and "bam" not in kinds, writing, ("compression_level",), "on SAM or CRAM"),
        ("table" not in kinds, binning, ("tag_columns",), "without a table"),
    ]
    for applies, group, names, reason in rules:
        if applies:
            yield from _no_effect(group, names, reason)


def _no_effect(group: Options, names: tuple[str, ...], reason: str) -> Iterator[str]:
    from_preset = group.preset_settings
    flags = []
    for field in dataclasses.fields(group):
        if field.name in names and getattr(group, field.name) not in (field.default, from_preset.get(field.name)):
            flags.append(flags_of(field)[0])
    if flags:
        listed = " and ".join(filter(None, [", ".join(flags[:-1]), flags[-1]]))
        verb = "has" if len(flags) == 1 else "have"
        comma = "," if reason.startswith("since") else ""
        yield f"{listed} {verb} no effect{comma} {reason}"
