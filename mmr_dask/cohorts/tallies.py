"""Where `batch` puts each sample's counts and tracks, and the matrices that join the counts."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from mmr_conversion import storage
from mmr_conversion.errors import UsageError
from mmr_dask.workflows.options import ResolveOptions


class CohortTallies(NamedTuple):
    """The counts and tracks that a cohort is to get."""

    counts: str | None = None  # the folder
    tables: tuple[str, ...] = ()  # the names of those that become matrices
    track_folder: str | None = None
    track_endings: tuple[str, ...] = ()  # after a sample's name: as it was given, then as each track is written

    @classmethod
    def of(
        cls, out: str, counts: storage.PathLike | None, coverage: storage.PathLike | None, options: ResolveOptions
    ) -> "CohortTallies":
        """Check --counts and --coverage, and return their places in the cohort's folder `out`."""
        tallies = cls()
        if counts is not None:
            from mmr_dask.tallies.counting.tally import COPIES, GENES, SUBFAMILIES, require_features

            require_features(options.resolving)
            name = os.fspath(counts)
            folder = storage.locate_folder(name if os.path.isabs(name) or "://" in name else storage.join(out, name))
            if folder.startswith(storage.join(out, "table") + "/") or folder == storage.join(out, "table"):
                raise UsageError(f"--counts {name}: this lies in the cohort's table; choose another folder")
            of_genes = () if options.resolving.annotation is None else (GENES,)
            of_repeats = () if options.resolving.repeats is None else (COPIES, SUBFAMILIES)
            tallies = tallies._replace(counts=folder, tables=of_genes + of_repeats)
        if coverage is not None:
            from mmr_dask.tallies.tracks.names import format_of, strand_names

            ending = "." + os.fspath(coverage).lstrip(".")
            if "/" in ending:
                cause = "batch names each track after its sample, so give only the end of the name, such as bw"
                raise UsageError(storage.redact(f"--coverage {coverage}: {cause}"))
            format_of(ending)
            written = strand_names(ending) if options.drawing.by_strand else [ending]
            tallies = tallies._replace(track_folder=storage.join(out, "coverage"), track_endings=(ending, *written))
        return tallies

    def counts_of(self, sample: str) -> str | None:
        """Return the folder of a sample's own tables."""
        return None if self.counts is None else storage.join(self.counts, "samples", sample)

    def track_of(self, sample: str) -> str | None:
        """Return the name of a sample's track."""
        return None if self.track_folder is None else storage.join(self.track_folder, sample + self.track_endings[0])

    def files_of(self, sample: str) -> list[str]:
        """Return the paths of a sample's tables and tracks."""
        tables = [storage.join(str(self.counts_of(sample)), name) for name in self.tables]
        return tables + [storage.join(str(self.track_folder), sample + ending) for ending in self.track_endings[1:]]

    def write_matrices(self, samples: Sequence[str]) -> None:
        """Join the tables of these samples, and remove the matrices of an earlier run that this one does not make."""
        if self.counts is None:
            return
        from mmr_conversion.bam.header import encode_text
        from mmr_dask.cohorts.matrices import matrix_lines
        from mmr_dask.tallies.counting.tally import COPIES, GENES, SUBFAMILIES

        storage.make_folder(self.counts)
        for name in (GENES, COPIES, SUBFAMILIES):
            path = storage.join(self.counts, name)
            if name not in self.tables:
                storage.remove(path)
                continue
            tables = {sample: storage.join(str(self.counts_of(sample)), name) for sample in samples}
            with storage.writing(path) as file:
                # Nearly all of a genome's millions of copies are silent.
                for line in matrix_lines(tables, keeps_empty_rows=name != COPIES):
                    file.write(encode_text(line))
