"""A cohort's folder, and the fingerprints by which a later run knows which samples are done."""

import contextlib
import hashlib
import json
from collections.abc import Iterable
from typing import Any, NamedTuple

from mmr_conversion import storage
from mmr_conversion.errors import DataError
from mmr_conversion.table.samples import MANIFEST, sample_folder
from mmr_dask.cohorts.sheet import SheetRun
from mmr_dask.cohorts.tallies import CohortTallies
from mmr_dask.outputs.locks import hidden_name
from mmr_dask.outputs.targets import INDEX_SUFFIXES
from mmr_dask.workflows.options import ResolveOptions

FINGERPRINT_KEY = "receipt"  # in stats/SAMPLE.json

# Stored fingerprints list these options in this order, before any others.
_FIXED_ORDER = (
    *("objective", "pick", "window_size", "iterations", "filter_dist", "pre_filter_off", "use_variants"),
    *("max_list_length", "no_pairs", "max_fragment_size", "max_pair_list_length", "trim_id", "init", "init_secondary"),
    *("strand_specific", "library_type", "annotation", "mitie_objective", "segment_file", "loss_file", "read_len"),
    *("mitie_variance", "zero_expect_unpred", "seed", "mapq"),
)


class CohortFolder(NamedTuple):
    """Where `batch` puts each result."""

    path: str
    suffix: str  # of the files of alignments
    settings: str  # all but its runs that a sample's results depend on
    tallies: CohortTallies
    has_alignments: bool

    @classmethod
    def of(
        cls,
        out: storage.PathLike,
        options: ResolveOptions,
        counts: storage.PathLike | None = None,
        coverage: storage.PathLike | None = None,
        has_alignments: bool = True,
    ) -> "CohortFolder":
        """Return the folder `out` for a run with these options."""
        path = storage.locate_folder(out)
        tallies = CohortTallies.of(path, counts, coverage, options)
        settings = _settings(options)
        if coverage is not None:
            settings += json.dumps(options.drawing.as_arguments())
        if not has_alignments:
            settings += "--no-alignments"
        return cls(path, options.writing.output_format or "bam", settings, tallies, has_alignments)

    def table(self) -> str:
        """Return the path of the table of all samples."""
        return storage.join(self.path, "table")

    def alignments(self, sample: str) -> str:
        """Return the path of a sample's alignments."""
        return storage.join(self.path, "bam", f"{sample}.{self.suffix}")

    def stats(self, sample: str) -> str:
        """Return the path of a sample's statistics."""
        return storage.join(self.path, "stats", f"{sample}.json")

    def fingerprint(self, runs: list[SheetRun]) -> str:
        """Return a digest that changes with the options, and with the inputs and outputs of these runs' sample."""
        sample = runs[0].sample
        alignments = self.alignments(sample)
        in_table = sample_folder(self.table(), sample)
        stamped = [alignments] * self.has_alignments + [storage.join(in_table, MANIFEST)]
        facts = [
            self.settings,
            [(storage.redact(run.path), run.stamp) for run in runs],
            [storage.stamp(path) for path in stamped],
            storage.list_files(in_table),
            [storage.exists(alignments + suffix) for suffix in INDEX_SUFFIXES],
            *map(storage.stamp, self.tallies.files_of(sample)),
        ]
        return hashlib.sha256(json.dumps(facts).encode()).hexdigest()

    def earlier_stats(self, runs: list[SheetRun]) -> dict[str, Any] | None:
        """Return the statistics of these runs' sample if its results still hold, and otherwise None."""
        with contextlib.suppress(DataError, ValueError, KeyError, TypeError):
            stats = json.loads(storage.read_bytes(self.stats(runs[0].sample)))
            if stats[FINGERPRINT_KEY] == self.fingerprint(runs) and "counts" in stats:
                return stats
        return None

    def cut_short(self, samples: Iterable[str]) -> set[str]:
        """Return the samples that a killed run was working on. Doing them again clears what it left."""
        names = set(storage.list_names(storage.join(self.path, "bam")))
        return {sample for sample in samples if hidden_name(storage.split(self.alignments(sample))[1]) in names}


def _settings(options: ResolveOptions) -> str:
    """Only what is not at its default, so that a release with a new option does not redo every cohort."""
    arguments = [group.as_arguments(first=_FIXED_ORDER) for group in options if group is not options.drawing]
    files = [storage.stamp(storage.locate(path)) for path in options.resolving.input_files]
    return json.dumps([arguments, files])
