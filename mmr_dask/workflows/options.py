"""The groups of options that resolving takes, as one."""

from typing import Any, NamedTuple

from mmr_dask.objectives.registry import objective_class
from mmr_dask.options import Binning, Drawing, Reference, Resolving, Writing
from mmr_dask.runtime.progress import log
from mmr_dask.workflows.warnings import idle_options


class ResolveOptions(NamedTuple):
    """All the options that have a bearing on a sample's results."""

    resolving: Resolving
    writing: Writing
    binning: Binning
    reference: Reference
    drawing: Drawing

    @classmethod
    def take_from(cls, given: dict[str, Any]) -> "ResolveOptions":
        """Build and check the options from their keywords, and remove those from `given`."""
        options = cls(
            Resolving.take_from(given),
            Writing.take_from(given),
            Binning.take_from(given),
            Reference.take_from(given),
            Drawing.take_from(given),
        )
        objective_class(options.resolving)
        options.binning.tags()
        return options

    def as_arguments(self) -> list[str]:
        """Return the command-line words for what a preset sets or is not at its default."""
        binning = self.binning
        if not isinstance(binning.tag_columns, str | None):
            binning = Binning(binning.bin_size, ",".join(binning.tag_columns) or None)
        return [word for group in self._replace(binning=binning) for word in group.as_arguments()]

    def warn_of_idle(self, kinds_of_output: set[str], names_genes: bool) -> None:
        """Log a warning for the options that had no effect on these kinds of output: table, bam, sam or cram."""
        for warning in idle_options(self.resolving, self.writing, self.binning, kinds_of_output, names_genes):
            log.warning("%s", warning)
