"""Sections for MultiQC, which picks up any file named *_mqc.json and joins those that have the same id."""

import html
import json
from collections.abc import Sequence
from typing import Any

from mmr_conversion.storage import redact
from mmr_dask.reporting.resolving_page import OUTCOMES, outcomes_of

_PARENT = {
    "parent_id": "mmr_dask",
    "parent_name": "mmr-dask",
    "parent_description": "Gives each read with several alignments one place.",
}
_F_SCORE = "The harmonic mean of the precision and the recall of the introns, against the annotation"
_BEST_F_SCORE = "The highest F-score that leaving out poorly supported introns can give"


def of_resolving(samples: Sequence[dict[str, Any]]) -> str:
    """Return, as JSON, a bar graph of what became of the reads, from each sample's statistics."""
    return _section(
        "mmr_dask_fates",
        "Fate of reads",
        "What became of each read or pair. One with several alignments was kept at the aligner's primary place, "
        "moved to another, or not resolved.",
        {stats["sample"]: outcomes_of(stats) for stats in samples},
        plot_type="bargraph",
        categories={name: {"name": name, "color": colour} for name, colour in OUTCOMES.items()},
    )


def of_evaluation(results: dict[str, Any]) -> str:
    """Return, as JSON, a table of each input's main measures, from what evaluation.json holds."""
    data = {}
    for entry in results["inputs"]:
        introns = entry["introns"]
        shares = {"error_rate": entry["error_rate"]}
        if introns["unfiltered"]:
            shares["intron_f_score"] = introns["unfiltered"]["f_score"]
        if introns["best_filter"]:
            shares["best_intron_f_score"] = introns["best_filter"]["f_score"]
        data[entry["name"]] = {"aligned_reads": entry["aligned_reads"], "introns": introns["found"]}
        data[entry["name"]] |= {name: round(100 * share, 4) for name, share in shares.items() if share is not None}
    whole = {"format": "{:,.0f}"}
    share = {"format": "{:.2f}", "suffix": "%", "min": 0}
    headers = {
        "aligned_reads": {"title": "Aligned reads", "description": "Each mate counts as a read", **whole},
        "error_rate": {"title": "Error rate", "description": "Aligned bases that are mismatches", **share},
        "introns": {"title": "Introns", "description": "Distinct introns in the alignments", **whole},
        "intron_f_score": {"title": "Intron F-score", "description": _F_SCORE, **share},
        "best_intron_f_score": {"title": "Filtered intron F-score", "description": _BEST_F_SCORE, **share},
    }
    description = "Errors in the alignments, and their introns against the annotation."
    return _section("mmr_dask_evaluation", "Evaluation", description, data, plot_type="table", headers=headers)


def _harmless(name: str) -> str:
    """MultiQC puts names into its page as HTML, and stops at bytes that are no UTF-8."""
    return html.escape(redact(name).encode(errors="backslashreplace").decode(), quote=False)


def _section(identity: str, name: str, description: str, data: dict[str, Any], **settings: Any) -> str:
    data = {_harmless(sample): values for sample, values in data.items()}
    config = {"id": f"{identity}_plot", "title": f"mmr-dask: {name}"}
    section = {"id": identity, "section_name": name, "description": description, "pconfig": config}
    return json.dumps(_PARENT | section | settings | {"data": data}, indent=1) + "\n"
