"""The workflow of `evaluate`, from its inputs to its folder of results."""

import contextlib
import dataclasses
import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mmr_conversion import storage
from mmr_conversion.bam.header import Header
from mmr_conversion.bam.reader import BamFile
from mmr_conversion.errors import DataError
from mmr_dask.evaluation import assemblies, error_profiles, introns, strata, tables
from mmr_dask.evaluation.inputs import inspect_inputs, unite_headers
from mmr_dask.evaluation.options import Evaluating
from mmr_dask.evaluation.stages import Measures, measure
from mmr_dask.features.annotation import Annotation
from mmr_dask.features.fitting import Features
from mmr_dask.features.loading import FeatureFiles, load_features
from mmr_dask.options import Execution
from mmr_dask.outputs.targets import FileOutput, Outputs
from mmr_dask.reading.inputs import Input, open_as_bam
from mmr_dask.reading.reference import read_genome
from mmr_dask.reporting import multiqc
from mmr_dask.reporting.evaluation_page import evaluation_page
from mmr_dask.run_warnings import kept_warnings
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.progress import log
from mmr_dask.runtime.scratch import ArrayHandle
from mmr_dask.session import open_features, open_session, reference_path
from mmr_dask.transcripts.options import Assembling, Library
from mmr_dask.version import __version__
from mmr_dask.wording import counted

SCHEMA_VERSION = 1
_RESULTS = "evaluation.json"
_REPORT = "report.html"
_MULTIQC = "evaluation_mqc.json"
_INTRONS = "introns.parquet"
_WARNINGS = {  # each is followed by its count
    "without_mismatches": "alignments with unknown mismatches, since neither MD, =/X nor --reference tells them",
    "unfit_md": "alignments whose MD tag does not fit their CIGAR, and was ignored",
    "without_edits": "alignments with an unknown edit distance, which counts as 0 in the filters and the scores",
    "unreadable_hits": "XA hits that are malformed or lie outside the header's contigs, and were left out",
}

_Filters = list[list[dict[str, Any]]]  # for each input, a row for each filter


class _Measured(NamedTuple):
    files: list[BamFile]  # of the inputs
    header: Header  # with the contigs of them all
    genes: Annotation | None
    annotated_introns: int | None
    measures: Measures


class _IntronsShared(NamedTuple):
    path: str
    header: Header
    names: list[str]
    has_annotation: bool


def evaluate(
    given: Sequence[storage.PathLike], out: storage.PathLike, options: Evaluating, execution: Execution
) -> dict[str, Any]:
    """Measure the inputs, write the tables and the report into `out`, and return what evaluation.json holds."""
    sources = inspect_inputs(given, options)
    reference = reference_path(options.reference)
    gtfs = []
    if options.assemble:
        gtfs = [f"assembly-{number}.gtf" for number in range(1, len(sources) + 1)]
    # The results come last, so that whoever finds them finds the rest.
    names = [*gtfs, _INTRONS, *(f"{name}.parquet" for name in tables.TABLES), _REPORT, _MULTIQC, _RESULTS]
    read_here = [options.annotation] if options.annotation else []
    with kept_warnings() as warnings, _folder(out) as folder, Outputs([*given, reference], read_here) as outputs:
        targets = {name: outputs.file(storage.join(folder, name)) for name in names}
        staged = {name: _staged_path(name, target) for name, target in targets.items()}
        files = open_features(options, options.annotation)
        with open_session(outputs, execution, files) as context:
            measured = _measure(context, sources, reference, files, options)
            shared = _IntronsShared(staged[_INTRONS], measured.header, list(sources), measured.genes is not None)
            context.map("Writing the introns", _write_introns, shared, [measured.measures.supports])
        results, filters = _results(sources, measured.measures, options, measured.annotated_introns)
        for entry, file, gtf in zip(results["inputs"], measured.files, gtfs):
            scores = _assemble(file, entry["name"], staged[gtf], measured, reference, execution)
            entry["assembly"] = {"file": gtf} | scores

        _warn_of_surprises(results)
        results["provenance"] = {"arguments": _arguments(options), "warnings": warnings.as_json()}
        _write_results(staged, results, filters)
        for name, target in targets.items():
            if target.folder:
                storage.move(staged[name], target.path)
    return results


def _arguments(options: Evaluating) -> list[str]:
    """The report has each name beside its input, so --names would only repeat them."""
    return dataclasses.replace(options, names=None).as_arguments()


def _staged_path(name: str, target: FileOutput) -> str:
    """Return where a file is written before it is moved into place. A stream is written directly."""
    return storage.join(target.folder, name) if target.folder else target.path


def _measure(
    context: Context,
    sources: dict[str, Input],
    reference: str | None,
    annotation: FeatureFiles | None,
    options: Evaluating,
) -> _Measured:
    files = [open_as_bam(context, source, reference) for source in sources.values()]
    header = unite_headers(files)
    genes = None
    annotated = np.empty(0, complex)
    if annotation:
        genes = Annotation.of(Features.of(annotation, header))
        annotated = introns.annotated_introns(genes, header.contig_starts)
    genome = read_genome(context, reference, header)
    measures = measure(context, files, header, genome, annotated, bool(options.count_secondary))
    return _Measured(files, header, genes, len(annotated) if genes else None, measures)


def _write_results(staged: dict[str, str], results: dict[str, Any], filters: _Filters) -> None:
    for name in tables.TABLES:
        tables.write_table(staged[f"{name}.parquet"], name, results, filters)
    texts = {
        _REPORT: evaluation_page(results),
        _MULTIQC: multiqc.of_evaluation(results),
        _RESULTS: json.dumps(results, indent=1) + "\n",
    }
    for name, text in texts.items():
        storage.write_bytes(staged[name], text.encode())


@contextlib.contextmanager
def _folder(out: storage.PathLike) -> Iterator[str]:
    """Make the folder for the results, and yield its path. If it is new, it goes again should the block fail."""
    folder = storage.locate_folder(out)
    is_new = not storage.is_url(folder) and not storage.exists(folder)
    if not storage.is_url(folder) and not is_new and not storage.is_folder(folder):
        raise DataError(f"{out}: cannot write the results: this is a file, not a folder")
    storage.make_folder(folder)
    try:
        yield folder
    except BaseException:
        if is_new:
            with contextlib.suppress(OSError):
                os.rmdir(folder)
        raise


def _write_introns(shared: _IntronsShared, parts: list[ArrayHandle]) -> None:
    supports = (part.load()["supports"] for part in parts)
    tables.write_introns(shared.path, supports, shared.header, shared.names, shared.has_annotation)


def _results(
    sources: dict[str, Input], measures: Measures, options: Evaluating, annotated: int | None
) -> tuple[dict[str, Any], _Filters]:
    """Return what evaluation.json holds, and each input's filters."""
    entries = []
    filters: _Filters = []
    for number, (name, profile) in enumerate(zip(sources, measures.profiles)):
        novel, known = measures.introns.found[number].tolist()
        found: dict[str, Any] = {"found": novel + known, "unfiltered": None, "best_filter": None}
        filters.append(introns.filter_rows(measures.introns, number, annotated) if annotated else [])
        if annotated:
            found["unfiltered"] = introns.accuracy(novel + known, known, annotated)
            found["best_filter"] = introns.best_filter(filters[-1], found["unfiltered"], annotated)
        entries.append(
            {"name": name, "path": sources[name].label, "aligned_reads": measures.reads[number]}
            | error_profiles.describe(profile)
            | {"introns": found, "multimappers": strata.describe(measures.strata, number), "assembly": None}
        )
    in_any, in_all = measures.reads[-2:]
    results = {
        "schema_version": SCHEMA_VERSION,
        "version": __version__,
        "options": options.as_json() | {"names": None if options.names is None else options.name_list},
        "annotated_introns": annotated,
        "reads": {"in_any": in_any, "in_all": in_all, "multimappers": int(measures.strata.multimappers[0])},
        "inputs": entries,
        "agreement": introns.agreement(measures.introns),
    }
    return results, filters


def _assemble(
    file: BamFile, name: str, gtf: str, measured: _Measured, reference: str | None, execution: Execution
) -> dict[str, Any]:
    """Assemble one input into the file `gtf`, and return its scores against the annotation."""
    from mmr_dask.transcripts.assemble_workflow import Destinations, assemble

    header = measured.header
    to = Destinations(gtf, None, None, has_default_fasta=False)
    assemble(file.source.path, name, None, to, Assembling(), Library(reference=reference), execution, file.source.label)
    with storage.open_file(gtf) as lines:
        is_empty = all(line.startswith(b"#") for line in lines)
    assembled = None if is_empty else Annotation.of(Features.of(load_features(gtf, may_cache=False), header))
    predicted = assemblies.features_of(assembled, header.contig_starts)
    annotated = assemblies.features_of(measured.genes, header.contig_starts)
    return assemblies.compare(predicted, annotated)


def _warn_of_surprises(results: dict[str, Any]) -> None:
    uses = Counter(entry["path"] for entry in results["inputs"])
    for entry in results["inputs"]:
        label = entry["path"]
        if uses[label] > 1:  # a table's samples share a path
            label += f", sample {entry['name']!r}"
        for name, warning in _WARNINGS.items():
            if entry["counts"][name]:
                log.warning("%s: %s: %s", label, warning, f"{entry['counts'][name]:,}")
        primaries = entry["counts"]["primary"]
        if primaries > entry["aligned_reads"]:
            verb = "has" if primaries == 1 else "have"
            numbers = f"its {counted(primaries, 'primary record')} {verb} {counted(entry['aligned_reads'], 'name')}"
            log.warning("%s: %s; those that share one count as alignments of one read", entry["name"], numbers)
    fewest = min(entry["aligned_reads"] for entry in results["inputs"])
    in_all = results["reads"]["in_all"]
    if 2 * in_all < fewest:
        reads = f"only {counted(in_all, 'read is', 'reads are')}" if in_all else "no read is"
        log.warning(
            f"{reads} aligned in all inputs, though each aligns {fewest:,} or more: "
            "multimapper scores need the same reads under the same names"
        )
    if results["annotated_introns"] == 0:
        log.warning("%s: it has no introns, so none are scored", results["options"]["annotation"])
