"""Counting the fragments of genes and repeat copies into a folder of tables."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from mmr_conversion import storage
from mmr_conversion.errors import DataError, UsageError
from mmr_dask.abundance.abundances import Abundances
from mmr_dask.abundance.sources import COPY
from mmr_dask.abundance.sums import Sums
from mmr_dask.abundance.tables import transcript_table
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.placements import Placements
from mmr_dask.features.fitting import Features
from mmr_dask.options import Resolving
from mmr_dask.outputs.targets import FileOutput, Outputs
from mmr_dask.outputs.texts import staged_texts
from mmr_dask.outputs.tsv import tsv_lines
from mmr_dask.resolver.by_likelihood import abundances_of
from mmr_dask.resolver.choosing import Choices
from mmr_dask.resolver.survey import Survey
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.progress import log
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import discard
from mmr_dask.tallies.base import Tallied, Tally
from mmr_dask.tallies.counting import sharing
from mmr_dask.tallies.counting.hits import Lookup
from mmr_dask.tallies.counting.ranges import Noise, estimate
from mmr_dask.tallies.counting.sharing import Evidence, Sharing, share_out
from mmr_dask.tallies.counting.tables import Table, copy_table, gene_table, subfamily_table, summary_of, summary_table

GENES, TRANSCRIPTS, COPIES, SUBFAMILIES, SUMMARY = TABLES = (
    "genes.tsv",
    "transcripts.tsv",
    "repeats.tsv",
    "repeat_families.tsv",
    "summary.tsv",
)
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
class CountTally(Tally[Evidence]):
    """The tables of counts."""

    tables: dict[str, FileOutput]
    features: Features
    is_stranded: bool
    abundances: Abundances | None = None
    has_posteriors: bool = False
    name = "features"

    def fitted_to(self, context: Context, surveyed: Survey[Any], choices: Choices) -> "CountTally":
        """Return the tally with the likelihood's abundances."""
        abundances = abundances_of(context, surveyed, choices, self.features)
        return dataclasses.replace(self, abundances=abundances, has_posteriors=choices.has_posteriors)

    def task(self) -> Callable[[Scratch, Placements], Evidence]:
        """Return what shares out a task's fragments."""
        assert self.abundances is not None
        features = self.features
        lookup = Lookup(features.index.overlaps, features.axis, features.genes, features.total, self.is_stranded)
        active = np.append(np.arange(features.genes), features.genes + self.abundances.of_kind(COPY)[0])
        rates = np.append(self.abundances.exonic_rates(features, active), 0)
        subfamilies = features.index.copies.subfamilies.indices.to_numpy()
        return functools.partial(
            share_out, Sharing(lookup, np.append(active, features.total), rates, subfamilies, self.has_posteriors)
        )

    def finish(self, context: Context, parts: Sequence[Evidence], counts: ReadCounts) -> Tallied:
        """Add up the evidence, and write the tables aside."""
        staged = contextlib.ExitStack()  # only closing it puts the tables in place
        with context.stage("Counting", 1):
            tables, summary = self._count(parts, counts.unmapped)
            staged.enter_context(
                staged_texts([(self.tables[name], tsv_lines(table)) for name, table in tables.items()])
            )
        self._warn_if_few(summary)

        def publish() -> None:
            for name, file in self.tables.items():
                if name not in tables and file.link is not None and storage.exists(file.link):
                    log.info("%s: removing this table of an earlier run", file.label)
                    storage.remove(file.link)
            staged.close()

        return Tallied(publish, summary | {"absent_copies": self.features.absent_copies})

    def _count(self, parts: Sequence[Evidence], unmapped: int) -> tuple[dict[str, Iterable[Table]], dict[str, float]]:
        assert self.abundances is not None
        features = self.features
        background = self.abundances.background * features.lengths(np.arange(features.genes))
        noise = Noise(unmapped, self.abundances.model.unevenness, background, self.has_posteriors)
        estimates = {}
        for level in parts[0].rows:
            sums = Sums.gather([part.rows[level] for part in parts])
            links = Sums.gather([part.links[level] for part in parts])
            estimates[level] = estimate(sums, links, features.total, noise)
            if level == sharing.FEATURES:
                summary = summary_of(features, sums, unmapped)
        tables: dict[str, Iterable[Table]] = {}
        if features.genes:
            tables[GENES] = [gene_table(features, estimates[sharing.FEATURES], self.abundances)]
            tables[TRANSCRIPTS] = [transcript_table(features, self.abundances)]
        if sharing.SUBFAMILIES in estimates:
            depths = Sums.gather([part.depths for part in parts])
            tables[COPIES] = copy_table(features, estimates[sharing.FEATURES], depths)
            tables[SUBFAMILIES] = [subfamily_table(features, estimates[sharing.SUBFAMILIES])]
        discard(handle for part in parts for handle in (*part.rows.values(), *part.links.values(), part.depths))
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
