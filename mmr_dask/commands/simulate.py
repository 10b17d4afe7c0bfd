"""`mmr-dask simulate`."""

from typing import Annotated

from typer import Argument, Option

from mmr_dask.commands.common import log
from mmr_dask.wording import counted

_HEADING = "Simulation"
_READS = "Make this many reads, or pairs with --paired, up to 1,000,000."
_READ_LENGTH = "Give each read this many bases, from 30 to 250."
_PAIRED = "Sequence both ends of each fragment."
_ERROR_RATE = "Misread each base with this probability, up to 0.05."
_ISOFORMS = "Give each gene up to this many transcripts, from 1 to 4."
_LIBRARY_TYPE = "Make the library unstranded, forward (fr-secondstrand) or reverse (fr-firststrand, dUTP)."
_STRAY_SHARE = "In a stranded library, read this share of the fragments from the wrong strand, up to 0.5."
_UNSPLICED_SHARE = "Draw this share of the fragments from RNA that still has its introns, up to 0.9."
_SEED = "Use this random seed. The same seed and options give the same files."


def simulate(
    directory: Annotated[str, Argument(metavar="DIR", help="The local folder to write the files into.")],
    reads: Annotated[int, Option(metavar="N", help=_READS, rich_help_panel=_HEADING)] = 40_000,
    read_length: Annotated[int, Option(metavar="N", help=_READ_LENGTH, rich_help_panel=_HEADING)] = 50,
    paired: Annotated[bool, Option("--paired", help=_PAIRED, rich_help_panel=_HEADING)] = False,
    error_rate: Annotated[float, Option(metavar="RATE", help=_ERROR_RATE, rich_help_panel=_HEADING)] = 0.003,
    isoforms: Annotated[int, Option(metavar="N", help=_ISOFORMS, rich_help_panel=_HEADING)] = 1,
    seed: Annotated[int, Option(metavar="N", help=_SEED, rich_help_panel=_HEADING)] = 1,
    library_type: Annotated[str, Option(metavar="TYPE", help=_LIBRARY_TYPE, rich_help_panel=_HEADING)] = "unstranded",
    stray_share: Annotated[float, Option(metavar="SHARE", help=_STRAY_SHARE, rich_help_panel=_HEADING)] = 0.0,
    unspliced_share: Annotated[float, Option(metavar="SHARE", help=_UNSPLICED_SHARE, rich_help_panel=_HEADING)] = 0.0,
) -> None:
    """Simulate a small RNA-seq sample. It has a genome with repeats, reads, their alignments and the truth."""
    from mmr_dask import simulation  # late, to keep NumPy and pysam out of --help

    files = simulation.simulate(
        directory,
        reads=reads,
        read_length=read_length,
        paired=paired,
        error_rate=error_rate,
        isoforms=isoforms,
        library_type=library_type,
        stray_share=stray_share,
        unspliced_share=unspliced_share,
        seed=seed,
    )
    names = ", ".join(sorted(path.name for path in files.paths))
    log.info(f"Simulated {counted(reads, 'pair' if paired else 'read')} in {directory}: {names}")
