"""The options of `evaluate`."""

import dataclasses
from collections.abc import Sequence

from mmr_conversion.errors import UsageError
from mmr_conversion.storage import PathLike
from mmr_dask.options import option
from mmr_dask.options.naming import Naming

MAX_INPUTS = 256


@dataclasses.dataclass(frozen=True)
class Evaluating(Naming):
    """What the inputs are called, what they are compared with, and what is counted."""

    annotation: PathLike | None = option(
        None, "Compare introns and assemblies with this GTF or GFF3 file.", "-a", "--annotation", metavar="FILE"
    )
    reference: PathLike | None = option(
        None,
        "Use this genome to read CRAM, and to find the mismatches of records that do not tell them.",
        metavar="FASTA",
    )
    assemble: bool = option(False, "Assemble transcripts from each input, and score them against -a.")
    count_secondary: bool = option(False, "Count secondary alignments in the statistics and the introns too.")
    names: str | Sequence[str] | None = option(
        None,
        "Call the inputs by these names, as in STAR,HISAT2. The default is the files' or samples' names.",
        metavar="NAMES",
    )
    sample: str | None = option(
        None, "Take only this sample of each table. The default is all samples.", metavar="NAME"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.assemble and self.annotation is None:
            raise UsageError("--assemble needs an annotation to compare with: give -a")
        if self.names is not None and (not all(self.name_list) or len(set(self.name_list)) < len(self.name_list)):
            raise UsageError(f"--names must all differ, and none may be empty: {self.names!r}")

    @property
    def name_list(self) -> list[str]:
        """The names of --names, or none if it was not given."""
        names = self.names.split(",") if isinstance(self.names, str) else self.names
        return [name.strip() for name in names or []]
