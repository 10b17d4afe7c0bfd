"""The two files that report on resolving, and their names."""

import re
from collections.abc import Iterable, Mapping

from mmr_dask.reporting import multiqc
from mmr_dask.reporting.page import Stats
from mmr_dask.reporting.resolving_page import Digest, resolving_page
from mmr_dask.run_warnings import RunWarning


def multiqc_name(report: str) -> str:
    """Return the path of the section for MultiQC that goes beside the report at this path."""
    return re.sub(r"(?i)\.html?$", "", report) + "_mqc.json"


def report_texts(
    samples: Iterable[Stats], failures: Mapping[str, str], warnings: Iterable[RunWarning] = ()
) -> tuple[str, str]:
    """Return the page and the section for MultiQC, from the samples' statistics and the causes of any failures.

    Of `warnings`, the page adds those that no sample's statistics have.
    """
    digest = Digest(samples)
    return resolving_page(digest, failures, warnings), multiqc.of_resolving(digest.samples)
