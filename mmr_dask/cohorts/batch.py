"""The whole of `batch`: the samples of a sheet or a table are resolved, a few at a time, into one folder."""

import concurrent.futures
import json
import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from mmr_conversion import storage
from mmr_conversion.errors import DataError, MmrError, UsageError
from mmr_conversion.table.samples import MANIFEST, require_samples, sample_folder
from mmr_dask.cohorts.folder import FINGERPRINT_KEY, CohortFolder
from mmr_dask.cohorts.sheet import SheetRun, is_file_name, read_sheet
from mmr_dask.options import Execution
from mmr_dask.outputs.targets import Outputs
from mmr_dask.outputs.tsv import columns_of, tsv_lines
from mmr_dask.reading.chunks import BamSource
from mmr_dask.reading.inputs import inspect_input, open_as_bam
from mmr_dask.reading.merge_runs import merge_headers
from mmr_dask.reporting.files import multiqc_name, report_texts
from mmr_dask.reporting.statistics import Statistics
from mmr_dask.run_warnings import RunWarning, RunWarnings, kept_warnings
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.engine import Engine
from mmr_dask.runtime.progress import Silence, current_progress, log
from mmr_dask.runtime.scratch import Budget
from mmr_dask.runtime.start import start_engine
from mmr_dask.runtime.task_sizes import memory_budget, scratch_in
from mmr_dask.session import open_features, reference_path
from mmr_dask.wording import counted
from mmr_dask.workflows.options import ResolveOptions
from mmr_dask.workflows.resolve import open_input, resolve_source
from mmr_dask.workflows.targets import Destinations, lock_targets

if TYPE_CHECKING:
    from mmr_dask.features.loading import FeatureFiles

DONE = "done"
UNCHANGED = "unchanged"
FAILED = "failed"
_COUNTS = ("records", "reads", "unique", "multimappers", "unmapped", "moved", "records_written")
_REPORT = "report.html"
_MOST_IN_FLIGHT = 16
_FOLDERS_TO_CHECK = 8


class SummaryRow(NamedTuple):
    """A row of summary.tsv."""

    sample: str
    status: str
    runs: int
    records: int | None = None
    reads: int | None = None
    unique: int | None = None
    multimappers: int | None = None
    unmapped: int | None = None
    moved: int | None = None
    records_written: int | None = None
    seconds: float | None = None
    error: str | None = None


class _Cohort(NamedTuple):
    folder: CohortFolder
    options: ResolveOptions
    execution: Execution
    reference: str | None
    is_table: bool  # the input
    warnings: RunWarnings  # of the whole run
    shared_warnings: Sequence[RunWarning] = ()  # those from before the first sample, which concern every one
    files: "FeatureFiles | None" = None
    at_once: int = 1  # samples that share the engine


def batch(
    sheet: storage.PathLike,
    out: storage.PathLike,
    in_flight: int | None,
    options: ResolveOptions,
    execution: Execution,
    counts: storage.PathLike | None = None,
    coverage: storage.PathLike | None = None,
    with_alignments: bool = True,
) -> list[SummaryRow]:
    """Resolve the samples of a sheet or a table whose results the folder `out` lacks, and return a row for each."""
    if in_flight is not None and in_flight < 1:
        raise UsageError(f"--in-flight must be at least 1, not {in_flight}")
    source = storage.locate(sheet)
    is_table = storage.is_folder(source)
    folder = CohortFolder.of(out, options, counts, coverage, with_alignments)
    with kept_warnings() as warnings:
        samples = _samples_of_table(source, folder) if is_table else read_sheet(source)
    if options.writing.output_format == "cram" and options.reference.reference is None:
        raise UsageError("writing CRAM needs the genome's FASTA: give --reference")
    cohort = _Cohort(folder, options, execution, reference_path(options.reference.reference), is_table, warnings)
    _refuse_to_overwrite_inputs(folder, samples)
    for name in ("bam", "stats") if with_alignments else ("stats",):
        storage.make_folder(storage.join(folder.path, name))
    if folder.tallies.track_folder is not None:
        storage.make_folder(folder.tallies.track_folder)
    with kept_warnings(warnings), Outputs([]) as outputs:
        outputs.lock(folder.path, "batch", folder.path, storage.redact(str(out)))
        rows = _unchanged_rows(folder, samples)
        cut_short = folder.cut_short(samples)
        waiting = [runs for sample, runs in samples.items() if sample not in rows or sample in cut_short]
        kind = "table" if is_table else "sheet"
        log.info(f"The {kind} has {counted(len(samples), 'sample')}, with {len(waiting):,} still to do")
        options.warn_of_idle({"table", folder.suffix} if with_alignments else {"table"}, names_genes=True)
        _warn_of_outdated_alignments(folder, waiting)
        if waiting:
            files = open_features(options.resolving, options.resolving.annotation, options.resolving.repeats)
            shared_folder = outputs.scratch_folder(execution)
            with start_engine(execution, shared_folder, files.size if files else 0) as engine:
                _check_storage(cohort, engine, [*outputs.folders, shared_folder], waiting)
                cohort = cohort._replace(shared_warnings=list(warnings), files=files)
                with current_progress.get().stage("Resolving samples", len(waiting)) as advance:
                    for row in _resolve_all(cohort, engine, waiting, in_flight):
                        rows[row.sample] = row
                        advance()
        summary = [rows[sample] for sample in samples]
        lines = tsv_lines([columns_of(SummaryRow._fields, summary)])
        storage.write_bytes(storage.join(folder.path, "summary.tsv"), "".join(lines).encode(errors="backslashreplace"))
        folder.tallies.write_matrices([row.sample for row in summary if row.status != FAILED])
        _write_report(folder, summary, warnings)
    return summary


def _warn_of_outdated_alignments(folder: CohortFolder, waiting: list[list[SheetRun]]) -> None:
    if not folder.has_alignments and any(storage.exists(folder.alignments(runs[0].sample)) for runs in waiting):
        place = storage.redact(storage.join(folder.path, "bam"))
        log.warning("%s: these alignments are of an earlier run, and no longer agree with the table", place)


def _samples_of_table(table: str, folder: CohortFolder) -> dict[str, list[SheetRun]]:
    # A table that is updated in place changes with each run, and the fingerprint has it as an output.
    is_in_place = storage.real_path(table) == storage.real_path(folder.table())
    samples = {}
    for number, sample in enumerate(require_samples(table), 1):
        if not is_file_name(sample):
            raise DataError(storage.redact(f"{table}: sample {sample!r} has a name that no file can have"))
        stamp = "" if is_in_place else storage.stamp(storage.join(sample_folder(table, sample), MANIFEST))
        samples[sample] = [SheetRun(number, sample, table, stamp)]
    return samples


def _unchanged_rows(folder: CohortFolder, samples: dict[str, list[SheetRun]]) -> dict[str, SummaryRow]:
    def row_of(runs: list[SheetRun]) -> SummaryRow | None:
        stats = folder.earlier_stats(runs)
        return None if stats is None else _row(runs, UNCHANGED, stats)

    with concurrent.futures.ThreadPoolExecutor(_MOST_IN_FLIGHT) as pool:
        return {row.sample: row for row in pool.map(row_of, samples.values()) if row is not None}


def _write_report(folder: CohortFolder, summary: list[SummaryRow], warnings: RunWarnings) -> None:
    failures = {row.sample: str(row.error) for row in summary if row.status == FAILED}
    paths = [folder.stats(row.sample) for row in summary if row.status != FAILED]
    with concurrent.futures.ThreadPoolExecutor(_MOST_IN_FLIGHT) as pool:
        texts = report_texts(map(json.loads, pool.map(storage.read_bytes, paths)), failures, warnings)
    for name, text in zip((_REPORT, multiqc_name(_REPORT)), texts):
        storage.write_bytes(storage.join(folder.path, name), text.encode())


def _check_storage(cohort: _Cohort, engine: Engine, folders: list[str], waiting: list[list[SheetRun]]) -> None:
    one_a_folder = {storage.split(run.path)[0]: run.path for runs in waiting for run in runs}
    files = [] if cohort.is_table else list(one_a_folder.values())[:_FOLDERS_TO_CHECK]
    if cohort.reference:
        files.append(cohort.reference)
    engine.check_storage(folders, files)


def _resolve_all(
    cohort: _Cohort, engine: Engine, waiting: list[list[SheetRun]], in_flight: int | None
) -> Iterator[SummaryRow]:
    """Only the samples in flight have tasks, so the scheduler's memory does not grow with the cohort."""
    budget = memory_budget(engine)
    running: set[concurrent.futures.Future[SummaryRow]] = set()
    queue = waiting[::-1]
    with concurrent.futures.ThreadPoolExecutor(in_flight or _MOST_IN_FLIGHT, "sample") as pool:
        try:
            while queue or running:
                engine.refresh()
                at_once = min(in_flight or min(max(engine.slots, 2), _MOST_IN_FLIGHT), len(queue) + len(running))
                while len(running) < at_once:
                    running.add(pool.submit(_attempt, cohort._replace(at_once=at_once), engine, budget, queue.pop()))
                done, running = concurrent.futures.wait(running, return_when=concurrent.futures.FIRST_COMPLETED)
                yield from (future.result() for future in done)
        except BaseException:
            engine.stop("interrupted")  # the samples' threads then clear up, and the pool waits for them
            raise


def _attempt(cohort: _Cohort, engine: Engine, budget: Budget | None, runs: list[SheetRun]) -> SummaryRow:
    sample = runs[0].sample
    started = time.perf_counter()
    try:
        with kept_warnings(RunWarnings(cohort.warnings, cohort.shared_warnings)) as warnings:
            statistics = _resolve_sample(cohort, engine, budget, runs, warnings)
        stats = statistics.with_warnings(warnings).as_json()
        stats[FINGERPRINT_KEY] = cohort.folder.fingerprint(runs)
        storage.write_bytes(cohort.folder.stats(sample), json.dumps(stats, indent=2).encode())
    except Exception as error:
        if engine.stop_reason:
            raise
        cause = storage.redact(str(error) if isinstance(error, MmrError) else f"{type(error).__name__}: {error}")
        log.error("sample %s: %s", sample, cause)
        return SummaryRow(sample, FAILED, len(runs), error=" ".join(cause.split()))
    counts = stats["counts"]
    log.info("%s: moved %s of %s", sample, f"{counts['moved']:,}", counted(counts["multimappers"], "multimapper"))
    return _row(runs, DONE, stats)._replace(seconds=round(time.perf_counter() - started, 2))


def _resolve_sample(
    cohort: _Cohort, engine: Engine, budget: Budget | None, runs: list[SheetRun], warnings: RunWarnings
) -> Statistics:
    sample = runs[0].sample
    inputs = [inspect_input(run.path, sample, tables=cohort.is_table) for run in runs]
    folder = cohort.folder
    counts = folder.tallies.counts_of(sample)
    alignments = folder.alignments(sample) if folder.has_alignments else None
    to = Destinations(alignments, folder.table(), counts=counts, coverage=folder.tallies.track_of(sample))
    with Outputs([run.path for run in runs]) as outputs:
        targets = lock_targets(outputs, to, sample, cohort.options)
        scratch = scratch_in(outputs.scratch_folder(cohort.execution), engine, budget)
        context = Context(engine, scratch, cohort.execution, Silence(), jobs_at_once=cohort.at_once)
        merged = inputs[0]._replace(label=" + ".join(given.label for given in inputs))
        if len(inputs) == 1:
            source = outputs.enter_context(open_input(context, merged, targets, cohort.options))
        else:
            files = [open_as_bam(context, given, cohort.reference) for given in inputs]
            source = BamSource(files, merge_headers(files))
        return resolve_source(
            context, merged, source, targets, cohort.options, cohort.files, warnings, with_regions=True
        )


def _row(runs: list[SheetRun], status: str, stats: dict[str, Any]) -> SummaryRow:
    return SummaryRow(runs[0].sample, status, len(runs), **{name: stats["counts"][name] for name in _COUNTS})


def _refuse_to_overwrite_inputs(folder: CohortFolder, samples: dict[str, list[SheetRun]]) -> None:
    inputs = {storage.real_path(run.path): run for runs in samples.values() for run in runs}
    for sample in samples:
        run = inputs.get(storage.real_path(folder.alignments(sample)))
        if run is not None:
            cause = f"the output of sample {sample!r} would replace this input, from line {run.line}"
            raise UsageError(storage.redact(f"{run.path}: {cause}; choose another --out"))
