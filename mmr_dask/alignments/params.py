"""Turning options into the parameters that the kernels take."""

from mmr_conversion.bam.header import Header
from mmr_conversion.bam.tags import tag_code
from mmr_dask.alignments import candidates, scan
from mmr_dask.alignments.candidates import CandidateParams
from mmr_dask.alignments.filtering import NO_FILTER, FilterParams
from mmr_dask.alignments.fragment_lengths import DEFAULT_LIMITS, FragmentLengths
from mmr_dask.alignments.fragments import PairLimits, span_limits
from mmr_dask.alignments.molecule_tags import IN_NAME, NOT_ASKED, MoleculeTags
from mmr_dask.alignments.scan import ScanParams
from mmr_dask.options import LIBRARY_TYPES, Resolving

_ORIGINAL_LONGEST_SPAN = 1_000_000
_FIRST_CHOICES = {
    "primary": candidates.BY_PRIMARY,
    "score": candidates.BY_SCORE,
    "input": candidates.BY_INPUT,
    "random": candidates.BY_CHANCE,
}


def scan_params(options: Resolving) -> ScanParams:
    """Return how records are to be read into rows."""
    first_mate_is_sense = LIBRARY_TYPES[options.library_type or "unstranded"]
    if first_mate_is_sense is None:
        strand_rule = scan.STRAND_FROM_TAGS if options.strand_specific else scan.IGNORE_STRAND
    else:
        strand_rule = scan.FIRST_MATE_IS_SENSE if first_mate_is_sense else scan.FIRST_MATE_IS_ANTISENSE
    return ScanParams(options.trim_id, bool(options.use_variants), strand_rule)


def molecule_tags(options: Resolving) -> MoleculeTags | None:
    """Return which tags of molecules are to be read, or None if none is."""
    names = (options.umi_tag, options.cell_tag, options.weight_tag)
    if not any(names):
        return None
    umi, cell, weight = (NOT_ASKED if name is None else IN_NAME if name == "name" else tag_code(name) for name in names)
    return MoleculeTags(umi, cell, weight, options.trim_id)


def candidate_params(options: Resolving, fragments: FragmentLengths | None, header: Header) -> CandidateParams:
    """Return how candidates are to be paired, filtered and first chosen, in a library with these fragments."""
    edits = NO_FILTER if options.pre_filter_off else options.filter_dist
    # The bases of an optical map are unknown, and NM already counts the labels that are left out.
    counts_unaligned = not options.original_rules and not header.has_command(r"mmr-dask optical align\b")
    return CandidateParams(
        use_pairs=not options.no_pairs,
        trusts_pairing=not options.original_rules,
        limits=_pair_limits(options, fragments),
        max_pairs=options.max_pair_list_length,
        filter=FilterParams(edits, options.filter_rate, counts_unaligned),
        max_loci=options.max_list_length,
        drops_orphans=bool(options.drop_orphans),
        first_choice=candidates.BY_MAPQ if options.init_secondary else _FIRST_CHOICES[options.init],
        seed=options.seed,
    )


def _pair_limits(options: Resolving, fragments: FragmentLengths | None) -> PairLimits:
    if options.max_fragment_size or options.original_rules:
        return span_limits(options.max_fragment_size or _ORIGINAL_LONGEST_SPAN)
    return fragments.limits if fragments else DEFAULT_LIMITS
