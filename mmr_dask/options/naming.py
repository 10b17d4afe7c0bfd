"""The options that say how an annotation is read."""

import dataclasses
import re
from typing import Self

from mmr_conversion.errors import UsageError
from mmr_dask.options.declare import Options, option


@dataclasses.dataclass(frozen=True)
class Naming(Options):
    """Which lines of a GTF or GFF3 file are exons, and which attributes are their ids."""

    feature_type: str | None = option(
        None,
        "Take the annotation's lines of these types, as in CDS or tRNA,rRNA, for its exons, and no others.",
        metavar="TYPES",
    )
    gene_attribute: str | None = option(
        None, "Take the genes' ids from this attribute of the annotation, such as gene_name.", metavar="KEY"
    )
    transcript_attribute: str | None = option(
        None, "Take the transcripts' ids from this attribute of the annotation.", metavar="KEY"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for flag, key in (
            ("--gene-attribute", self.gene_attribute),
            ("--transcript-attribute", self.transcript_attribute),
        ):
            if key is not None and not re.fullmatch(r'[^\s;="]+', str(key)):
                raise UsageError(f"{flag} must be the name of one attribute, not {key!r}")

    @classmethod
    def of(cls, options: "Naming") -> Self:
        """Return these options alone, out of a larger group."""
        return cls(options.feature_type, options.gene_attribute, options.transcript_attribute)
