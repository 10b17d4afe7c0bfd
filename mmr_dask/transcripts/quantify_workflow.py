"""The workflow of `quantify`, from its input to its tables."""

import functools
import itertools
from typing import Any, NamedTuple

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.storage import PathLike
from mmr_dask.abundance.abundances import Abundances
from mmr_dask.abundance.fragments import Placed
from mmr_dask.abundance.tables import transcript_table
from mmr_dask.alignments.multimappers import Multimappers
from mmr_dask.alignments.rows import alignments_of
from mmr_dask.candidates.finding import CandidateParams
from mmr_dask.features.fitting import Features
from mmr_dask.options import Execution, Resolving
from mmr_dask.options.presets import PRESETS
from mmr_dask.outputs.targets import Outputs
from mmr_dask.outputs.texts import write_texts
from mmr_dask.reading.inputs import Input, inspect_input, open_source, samples_in
from mmr_dask.reading.sources import RecordSource
from mmr_dask.resolver.by_likelihood import choose_by_likelihood, load_fragments
from mmr_dask.resolver.estimator.stages import Fragments, estimate
from mmr_dask.resolver.survey import survey
from mmr_dask.run_warnings import kept_warnings
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.progress import log
from mmr_dask.runtime.shuffle import ShuffleInput, discard
from mmr_dask.scanning.library_type import infer_library_type
from mmr_dask.scanning.read_rows import share_out
from mmr_dask.session import open_features, open_session, reference_path
from mmr_dask.transcripts.chains import placements_of
from mmr_dask.transcripts.options import Library, Quantifying
from mmr_dask.transcripts.stages import options_as_aligned, policy_for, warn_of_scarcity
from mmr_dask.transcripts.write_tsv import Matrix, Table, gene_table, table_lines

_SUSPICIOUS_SHARE = 0.25


class _Quantified(NamedTuple):
    transcripts: Table
    genes: Table
    summary: dict[str, float]  # what `quantify` returns for the sample


def quantify(
    given: PathLike,
    sample: str | None,
    annotation: PathLike,
    output: PathLike,
    gene_output: PathLike | None,
    options: Quantifying,
    library: Library,
    execution: Execution,
) -> dict[str, dict[str, float]]:
    """Write the abundances of the annotation's transcripts and genes, and return a summary of each sample."""
    samples = samples_in(given, sample)
    first = inspect_input(given, samples[0])
    reference = reference_path(library.reference)
    matrix_value = options.matrix
    if matrix_value is None and len(samples) > 1:
        matrix_value = "count"
    transcript_matrix = Matrix()
    gene_matrix = Matrix()
    summaries = {}
    with kept_warnings(), Outputs([given, reference], [annotation]) as outputs:
        transcript_file = outputs.file(output)
        gene_file = None if gene_output is None else outputs.file(gene_output)
        files = open_features(library, annotation)
        assert files is not None
        with open_session(outputs, execution, files) as context:
            for source in itertools.chain([first], (inspect_input(given, name) for name in samples[1:])):
                name = source.sample
                records = open_source(context, source, reference)
                quantified = _quantify_sample(context, source, records, Features.of(files, records.header), library)
                summaries[name] = quantified.summary
                _warn_if_few_fit(source.label, name, quantified.summary)
                if matrix_value:
                    transcript_matrix.add(name, quantified.transcripts, matrix_value)
                    gene_matrix.add(name, quantified.genes, matrix_value)
        if matrix_value:
            transcript_lines = transcript_matrix.lines()
            gene_lines = gene_matrix.lines()
        else:  # there is only one sample
            transcript_lines = table_lines(quantified.transcripts)
            gene_lines = table_lines(quantified.genes)
        write_texts([(transcript_file, transcript_lines), (gene_file, gene_lines)])
    return summaries


def _quantify_sample(
    context: Context,
    source: Input,
    records: RecordSource[Any],
    features: Features,
    library: Library,
) -> _Quantified:
    abundances = _estimate(context, source, records, features, library)
    warn_of_scarcity(source, abundances.model.lengths, abundances.fragments)
    transcripts = Table.of_transcripts(transcript_table(features, abundances))
    summary = {
        "fragments": abundances.fragments,
        "compatible": float(transcripts.columns["count"].sum()),
        "fragment_length": abundances.model.lengths.mean,
    }
    return _Quantified(transcripts, gene_table(transcripts), summary)


def _estimate(
    context: Context, source: Input, records: RecordSource[Any], features: Features, library: Library
) -> Abundances:
    """Without a policy for the multimappers, they are shared as by `count`."""
    policy = policy_for(source, records.header, library.multimappers)
    options = options_as_aligned(library)
    if policy is None:
        options = Resolving(
            preset="rna", strand_specific=True, allow_alt=True, library_type=library.library_type, **PRESETS["rna"]
        )
    options = infer_library_type(context, records, options, features)
    surveyed = survey(context, records, options, features)
    context = context.for_input(records.size)
    given_length = (library.fragment_length, library.fragment_sd)
    if policy is None:
        choices = choose_by_likelihood(context, surveyed, options, features, given_length)
        choices.discard()
        assert choices.abundances is not None
        return choices.abundances
    rows = surveyed.rows
    contig_starts = records.header.contig_starts
    load = functools.partial(_load, surveyed.params, policy, contig_starts)
    parts = [*rows.partitions(context), *share_out(context, rows.held_back)]
    fragments = Fragments(load, parts, surveyed.sample.unique_reads(contig_starts), contig_starts, given_length)
    found = estimate(context, fragments, features, options.iterations)
    discard([*rows.outputs, *found.choices])
    return found.abundances


def _load(params: CandidateParams, policy: str, contig_starts: Array, part: Any) -> tuple[Placed, Multimappers]:
    if not isinstance(part, ShuffleInput):
        return load_fragments(contig_starts, part)
    placements = placements_of(alignments_of(part.read("rows"), part.read("cigars")), params, policy, contig_starts)
    return Placed.of(placements, contig_starts), Multimappers.none()


def _warn_if_few_fit(label: str, sample: str, summary: dict[str, float]) -> None:
    if summary["compatible"] < _SUSPICIOUS_SHARE * summary["fragments"]:
        cause = f"only {summary['compatible'] / summary['fragments']:.1%} of sample {sample!r} fits a transcript"
        log.warning("%s: %s; are the annotation and --library-type right?", label, cause)
