"""The statistics of a run, as `--stats` writes them."""

from typing import Any, NamedTuple

from mmr_dask.alignments.fragment_lengths import describe
from mmr_dask.options import Resolving
from mmr_dask.reading.input_layout import InputLayout
from mmr_dask.reporting.changed_regions import ChangedRegions
from mmr_dask.resolver.choosing import Choices
from mmr_dask.resolver.survey import Survey
from mmr_dask.run_warnings import RunWarnings
from mmr_dask.version import __version__

SCHEMA_VERSION = 1


class Provenance(NamedTuple):
    """What a run was given and what it warned of. Unlike its results, these depend on where the files lay."""

    input: str
    arguments: list[str]
    warnings: list[dict[str, str]] | None


class Statistics(NamedTuple):
    """What one sample's run did."""

    sample: str
    options: Resolving
    bin_size: int
    surveyed: Survey[InputLayout]
    choices: Choices  # whose counts include what the patches did
    summaries: dict[str, dict[str, Any]]  # what each tally says of its output
    regions: ChangedRegions | None
    records_written: int
    seconds: dict[str, float]  # by the label of the stage
    provenance: Provenance
    annotation: dict[str, Any] | None  # what was read of -a and --repeats

    def with_warnings(self, warnings: RunWarnings) -> "Statistics":
        """Return these statistics with all the warnings that the run has given by now."""
        return self._replace(provenance=self.provenance._replace(warnings=warnings.as_json()))

    def as_stored(self) -> dict[str, Any]:
        """Return the keys that a table's manifest keeps, which are the same wherever the run took place."""
        choices = self.choices
        _, rows, _, strandedness, fragments, params = self.surveyed
        counts = {"records": rows.layout.order.records, "reads": choices.counts.reads} | vars(choices.counts)
        for name in ("with_variants", "with_ub", "with_xw", "with_strand", "with_forward_strand", "simple_unmapped"):
            del counts[name]
        return {
            "schema_version": SCHEMA_VERSION,
            "version": __version__,
            "sample": self.sample,
            "options": self.options.as_json() | {"bin_size": self.bin_size},
            "counts": counts | {"records_written": self.records_written},
            "fragment_lengths": describe(fragments, params.limits) if rows.facts.has_pairs else None,
            "library": strandedness and strandedness.as_json(),
            "learnt": choices.learnt,
            "candidates_per_read": {str(size): reads for size, reads in sorted(choices.candidate_counts.items())},
            "initial_objective": round(choices.iterations[0].objective, 3),
            "iterations": [
                {"iteration": number, "moves": step.moves, "objective": round(step.objective, 3)}
                for number, step in enumerate(choices.iterations[1:], 1)
            ],
        }

    def as_json(self) -> dict[str, Any]:
        """Return all the keys of `--stats`."""
        keys = self.as_stored() | self.summaries | {"seconds": self.seconds, "provenance": self.provenance._asdict()}
        keys["annotation"] = self.annotation
        if self.regions is not None:
            keys["regions"] = self.regions._asdict()
        return keys
