"""The options of `assemble` and `quantify`."""

import dataclasses

from mmr_conversion.errors import UsageError
from mmr_conversion.storage import PathLike
from mmr_dask.options import DEFAULT_BIN_SIZE, LIBRARY_TYPES, Options, option
from mmr_dask.options.declare import OUTPUTS
from mmr_dask.options.naming import Naming
from mmr_dask.options.resolving import MAX_FRAGMENT_LENGTH

MATRIX_VALUES = ("count", "fpkm", "tpm")
_SHARE = (0.0, 1.0)
_AMOUNT = (0.0, 1e9)


@dataclasses.dataclass(frozen=True)
class Library(Naming):
    """How alignments become fragments."""

    multimappers: str | None = option(
        None,
        "In unresolved input, use a multimapper's primary alignment, drop the read, or share it among its alignments. "
        "The default is primary for assemble. By default, quantify shares the read by the likelihood.",
        among=("primary", "drop", "uniform"),
    )
    library_type: str | None = option(
        None,
        "Take strands from a stranded protocol: forward (fr-secondstrand) or reverse (fr-firststrand, dUTP). "
        "With auto, the type is inferred. The default is to take them from the XS:A tag.",
        among=tuple(LIBRARY_TYPES),
        metavar="TYPE",
    )
    fragment_length: float | None = option(
        None,
        "Take this as the mean fragment length. The default is learnt from pairs, or is the length of single reads.",
        within=(1.0, MAX_FRAGMENT_LENGTH),
    )
    fragment_sd: float | None = option(
        None,
        "Take this as the standard deviation of --fragment-length. The default is a fifth of the mean.",
        within=(0.1, MAX_FRAGMENT_LENGTH),
    )
    bin_size: int = option(
        DEFAULT_BIN_SIZE,
        "Cut the genome into bins of this many bases. This does not change a result.",
        within=(1, 1 << 48),
    )
    reference: PathLike | None = option(
        None, "Use this genome to read CRAM, and for the sequences of assembled transcripts.", metavar="FASTA"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fragment_sd is not None and self.fragment_length is None:
            raise UsageError("--fragment-sd needs --fragment-length")


@dataclasses.dataclass(frozen=True)
class Quantifying(Options):
    """What the tables of `quantify` hold."""

    heading = OUTPUTS

    matrix: str | None = option(
        None,
        "Write only this value, with a column for each sample. With several samples, the default is count.",
        among=MATRIX_VALUES,
    )


@dataclasses.dataclass(frozen=True)
class Assembling(Options):
    """What counts as evidence, and which transcripts are reported."""

    heading = "Assembly"

    min_anchor: int = option(
        10, "Keep a junction only if some read has this many bases on each side of it.", within=(1, 10_000)
    )
    min_junction_reads: float = option(
        1.0, "Keep a junction only if it has this many reads, or twice as many if it spans over 50 kb.", within=_AMOUNT
    )
    min_junction_fraction: float = option(
        0.03, "Keep a junction only if it has this share of the coverage at each of its ends.", within=_SHARE
    )
    min_intron_fraction: float = option(
        0.25, "Ignore coverage in an intron that is below this share of the reads spliced over it.", within=_SHARE
    )
    max_gap: int = option(50, "Continue an exon over at most this many uncovered bases.", within=(0, 100_000))
    min_isoform_fraction: float = option(
        0.05, "Report an isoform only if it has this share of the coverage of its gene's strongest.", within=_SHARE
    )
    min_length: int = option(200, "Report a transcript only if it has this many bases.", within=(1, 10**9))
    min_coverage: float = option(3.0, "Report a spliced transcript only if it has this mean coverage.", within=_AMOUNT)
    min_unspliced_coverage: float = option(
        5.0, "Report an unspliced transcript only if it has this mean coverage.", within=_AMOUNT
    )
    max_locus_fragments: int = option(
        5000, "Use at most this many different fragments in a locus, and leave out the rarest.", within=(1, 50_000)
    )
    max_isoforms: int = option(
        200, "Assemble at most this many transcripts in a locus, and leave out the weakest.", within=(1, 10_000)
    )
