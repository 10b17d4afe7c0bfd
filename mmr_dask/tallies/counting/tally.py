"""Counting the fragments of genes and repeat copies into a folder of tables."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from mmr_conversion import storage
from mmr_conversion.errors import DataError, UsageError
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.placements import Placements
from mmr_dask.features.fitting import Features
from mmr_dask.options import Resolving
from mmr_dask.outputs.targets import FileOutput, Outputs
from mmr_dask.outputs.texts import staged_texts
from mmr_dask.outputs.tsv import tsv_lines
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.progress import log
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import discard
from mmr_dask.tallies.base import Tallied, Tally
from mmr_dask.tallies.counting.hits import Lookup, Surveyed, survey
from mmr_dask.tallies.counting.ranges import estimate
from mmr_dask.tallies.counting.sharing import Sharing, share_out
from mmr_dask.tallies.counting.sums import Sums
from mmr_dask.tallies.counting.tables import Table, copy_table, gene_table, subfamily_table, summary_of, summary_table
from mmr_dask.tallies.counting.weights import learn_weights

GENES, COPIES, SUBFAMILIES, SUMMARY = TABLES = ("genes.tsv", "repeats.tsv", "repeat_families.tsv", "summary.tsv")
_SUSPICIOUS_SHARE = 0.1


def require_features(resolving: Resolving) -> None:
    """Refuse options that name nothing to count."""
    if resolving.annotation is None and resolving.repeats is None:
        raise UsageError("nothing to count: give the genes with -a, the repeat copies with --repeats, or both")


def lock_tables(outputs: Outputs, folder: storage.PathLike, resolving: Resolving) -> dict[str, FileOutput]:
    """Lock every table by its file name, since those that this run does not write are removed when it succeeds."""
    require_features(resolving)
    path = storage.locate_folder(folder)
    if storage.exists(path) and not storage.is_folder(path):
        raise DataError(f"{storage.redact(str(folder))}: cannot write the tables: this is not a folder")
    if not storage.is_url(path):
        outputs.callback(_remove_if_empty, _missing_folders(path))
    storage.make_folder(path)
    return {name: outputs.file(storage.join(str(folder), name)) for name in TABLES}


@dataclasses.dataclass(frozen=True)
class CountTally(Tally[Surveyed]):
    """The tables of counts."""

    tables: dict[str, FileOutput]
    features: Features
    is_stranded: bool
    name = "features"

    def task(self) -> Callable[[Scratch, Placements], Surveyed]:
        """Return the first pass."""
        features = self.features
        lookup = Lookup(features.index.overlaps, features.axis, features.genes, features.total, self.is_stranded)
        return functools.partial(survey, lookup)

    def finish(self, context: Context, parts: Sequence[Surveyed], counts: ReadCounts) -> Tallied:
        """Share out the fragments by what the first pass found, and write the tables aside."""
        tables, summary = self._count(context, parts, counts.unmapped)
        staged = contextlib.ExitStack()  # only closing it puts the tables in place
        staged.enter_context(staged_texts([(self.tables[name], tsv_lines(table)) for name, table in tables.items()]))
        self._warn_if_few(summary)

        def publish() -> None:
            for name, file in self.tables.items():
                if name not in tables and file.link is not None and storage.exists(file.link):
                    log.info("%s: removing this table of an earlier run", file.label)
                    storage.remove(file.link)
            staged.close()

        return Tallied(publish, summary | {"absent_copies": self.features.absent_copies})

    def _count(
        self, context: Context, parts: Sequence[Surveyed], unmapped: int
    ) -> tuple[dict[str, Iterable[Table]], dict[str, float]]:
        features = self.features
        learnt = learn_weights(parts, features)
        levels = {"features": learnt.features}
        if features.total > features.genes:
            subfamilies = features.index.copies.subfamilies
            genes, copies = np.split(learnt.features[:-1], [np.searchsorted(learnt.features, features.genes)])
            codes = np.append(subfamilies.indices.to_numpy()[copies - features.genes], len(subfamilies.dictionary))
            levels["subfamilies"] = np.append(genes, features.genes + codes)
        weights = context.scratch.put(learnt._asdict())
        has_posteriors = any(part.has_posteriors for part in parts)
        sharing = Sharing(context.scratch, weights, context.scratch.put(levels), has_posteriors)
        found = context.map("Counting", share_out, sharing, [part.hits for part in parts])

        sums = {}
        estimates = {}
        for level, rows in levels.items():
            sums[level] = Sums.gather([evidence[level].rows for evidence in found])
            links = Sums.gather([evidence[level].links for evidence in found])
            estimates[level] = estimate(sums[level], links, int(rows[-1]), unmapped, has_posteriors)
        summary = summary_of(features, sums["features"], unmapped)
        tables: dict[str, Iterable[Table]] = {}
        if features.genes:
            tables[GENES] = [gene_table(features, estimates["features"])]
        if "subfamilies" in levels:
            tables[COPIES] = copy_table(features, estimates["features"], Sums.gather([part.depths for part in parts]))
            tables[SUBFAMILIES] = [subfamily_table(features, estimates["subfamilies"])]
        discard([weights, sharing.levels, *(part.hits for part in parts)])
        return tables | {SUMMARY: [summary_table(summary)]}, summary

    def _warn_if_few(self, summary: dict[str, float]) -> None:
        mapped = summary["fragments"] - summary["unmapped"]
        if self.features.genes and summary["genes"] < _SUSPICIOUS_SHARE * mapped:
            cause = f"only {summary['genes'] / mapped:.1%} of the mapped fragments lie on a gene"
            log.warning("%s: %s; are the annotation and --library-type right?", self.tables[GENES].label, cause)


def _missing_folders(path: str) -> list[str]:
    """Return the folders that must be made for this one, the innermost first."""
    path = os.path.abspath(path)
    return [] if os.path.lexists(path) else [path, *_missing_folders(os.path.dirname(path))]


def _remove_if_empty(folders: list[str]) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):
            os.rmdir(folder)
