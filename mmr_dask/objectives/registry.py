"""The objectives that --objective can name. A module is imported only when it is chosen, so that --help is quick."""

import pkgutil
from typing import TYPE_CHECKING, NamedTuple

from mmr_conversion.errors import UsageError
from mmr_dask.options import Resolving

if TYPE_CHECKING:
    from mmr_conversion.bam.header import Header
    from mmr_dask.features.fitting import Features
    from mmr_dask.objectives.base import Objective


class Entry(NamedTuple):
    """Where an objective's class is, and how --help ends the sentence that starts with its name."""

    target: str
    summary: str


OBJECTIVES = {
    "variance": Entry("mmr_dask.objectives.variance:Variance", "is that of the original MMR"),
    "likelihood": Entry("mmr_dask.objectives.likelihood:Likelihood", "suits RNA-seq, ChIP and CLIP"),
    "uniform": Entry("mmr_dask.objectives.uniform:Uniform", "suits whole-genome DNA"),
}
_MITIE = "mmr_dask.objectives.mitie:Mitie"  # chosen by -m


def objective_class(options: Resolving) -> type["Objective"]:
    """Return the class that the options name, or refuse options that it cannot serve."""
    if options.objective not in OBJECTIVES:
        raise UsageError(f"--objective must be one of {', '.join(OBJECTIVES)}, not {options.objective!r}")
    found = pkgutil.resolve_name(_MITIE if options.mitie_objective else OBJECTIVES[options.objective].target)
    if not found.gives_posteriors and (options.pick == "best" or options.mapq_from_posterior):
        raise UsageError("--pick best and --mapq posterior need a posterior: give --objective likelihood")
    if options.weight_tag and not found.weighs_reads:
        raise UsageError(f"--objective {options.objective} cannot weigh reads: leave out --weight-tag")
    return found


def sweeping_objective(options: Resolving, header: "Header", features: "Features | None") -> "Objective | None":
    """Return the objective that the options name, or None for the likelihood, which makes no sweeps."""
    kind = objective_class(options)
    if not hasattr(kind, "sweep"):
        return None
    objective = kind.from_options(options, header)
    return objective.with_features(features) if features else objective
