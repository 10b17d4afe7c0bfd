"""The first pass over an input, and what it tells of the library, before any read is given a place."""

from typing import TYPE_CHECKING, Generic, NamedTuple

from mmr_dask.alignments.fragment_lengths import FragmentLengths
from mmr_dask.candidates.finding import CandidateParams
from mmr_dask.candidates.params import candidate_params
from mmr_dask.options import Resolving
from mmr_dask.reading.sources import Layout, RecordSource
from mmr_dask.resolver.sampled_reads import ReadSample
from mmr_dask.runtime.context import Context
from mmr_dask.scanning.library_type import Strandedness, check_library_type
from mmr_dask.scanning.read_rows import InputRows, read_rows

if TYPE_CHECKING:
    from mmr_dask.features.fitting import Features


class Survey(NamedTuple, Generic[Layout]):
    """An input's rows, and what its library is like."""

    source: RecordSource[Layout]
    rows: InputRows[Layout]
    sample: ReadSample
    strandedness: Strandedness | None  # if a library type was given
    fragments: FragmentLengths | None
    params: CandidateParams  # which suit those fragments


def survey(
    context: Context, source: RecordSource[Layout], options: Resolving, features: "Features | None"
) -> Survey[Layout]:
    """Read an input into rows, and measure its strands and its fragments on a sample of them."""
    rows = read_rows(context.for_input(source.size), source, options)
    context = context.for_input(source.size)  # that of a stream is known only now
    sample = ReadSample(context, rows)
    strandedness = check_library_type(context, source, rows, sample.gather, options, features)
    fragments = sample.fragments()
    return Survey(source, rows, sample, strandedness, fragments, candidate_params(options, fragments, source.header))
