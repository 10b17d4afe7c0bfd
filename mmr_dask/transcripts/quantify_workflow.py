"""The workflow of `quantify`, from its input to its tables."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.storage import PathLike
from mmr_dask.features.annotation import Annotation
from mmr_dask.features.fitting import Features
from mmr_dask.options import Execution
from mmr_dask.outputs.targets import Outputs
from mmr_dask.outputs.texts import write_texts
from mmr_dask.reading.inputs import Input, inspect_input, open_source, samples_in
from mmr_dask.reading.sources import RecordSource
from mmr_dask.run_warnings import kept_warnings
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.progress import log
from mmr_dask.runtime.shuffle import discard
from mmr_dask.session import open_features, open_session, reference_path
from mmr_dask.transcripts.abundance import estimate_counts
from mmr_dask.transcripts.lengths import Lengths
from mmr_dask.transcripts.models import Models
from mmr_dask.transcripts.options import Library, Quantifying
from mmr_dask.transcripts.stages import Region, gather, read_fragments
from mmr_dask.transcripts.write_tsv import Matrix, Table, gene_table, table_lines, transcript_table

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
        files = open_features(annotation)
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
    annotation = Annotation.of(features)
    models = Models.annotated(annotation)
    # Among identical copies, aligners may always make the same one the primary.
    gathered = gather(context, source, records, features, models, library, "uniform", 0)
    by_region = context.map("Quantifying", _count, gathered.lengths, gathered.regions)
    discard(gathered.outputs)
    counts = np.zeros(models.total)
    for region, region_counts in zip(gathered.regions, by_region):
        counts[region.numbers] = region_counts

    transcripts = transcript_table(annotation, models.lengths, gathered.lengths, counts)
    summary = {
        "fragments": gathered.fragments,
        "compatible": float(counts.sum()),
        "fragment_length": gathered.lengths.mean,
    }
    return _Quantified(transcripts, gene_table(transcripts), summary)


def _warn_if_few_fit(label: str, sample: str, summary: dict[str, float]) -> None:
    if summary["compatible"] < _SUSPICIOUS_SHARE * summary["fragments"]:
        cause = f"only {summary['compatible'] / summary['fragments']:.1%} of sample {sample!r} fits a transcript"
        log.warning("%s: %s; are the annotation and --library-type right?", label, cause)


def _count(lengths: Lengths, region: Region) -> Array:
    return estimate_counts(read_fragments(region.received), region.models, lengths)
