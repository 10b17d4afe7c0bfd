"""Turning options into the parameters of the search for candidates."""

from mmr_conversion.bam.header import Header
from mmr_dask.alignments.fragment_lengths import DEFAULT_LIMITS, FragmentLengths
from mmr_dask.alignments.fragments import PairLimits, span_limits
from mmr_dask.candidates import finding
from mmr_dask.candidates.filtering import NO_FILTER, FilterParams
from mmr_dask.candidates.finding import CandidateParams
from mmr_dask.options import Resolving

_ORIGINAL_LONGEST_SPAN = 1_000_000
_FIRST_CHOICES = {
    "primary": finding.BY_PRIMARY,
    "score": finding.BY_SCORE,
    "input": finding.BY_INPUT,
    "random": finding.BY_CHANCE,
}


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
        first_choice=finding.BY_MAPQ if options.init_secondary else _FIRST_CHOICES[options.init],
        seed=options.seed,
    )


def _pair_limits(options: Resolving, fragments: FragmentLengths | None) -> PairLimits:
    if options.max_fragment_size or options.original_rules:
        return span_limits(options.max_fragment_size or _ORIGINAL_LONGEST_SPAN)
    return fragments.limits if fragments else DEFAULT_LIMITS
