"""The options of the optical commands, declared once."""

import dataclasses

from mmr_conversion.errors import UsageError
from mmr_conversion.storage import PathLike
from mmr_dask.options import Options, option

METHODS = ("omblast", "optima", "maligner", "maligner-index", "twin")
MAX_LABELS = 500_000  # of one query map
MAX_WHOLE_LABELS = 2_000  # for the methods that align a map only as a whole
ENZYMES = {
    "BspQI": "GCTCTTC",
    "BssSI": "CACGAG",
    "DLE-1": "CTTAAG",
    "BbvCI": "CCTCAGC",
    "BsmI": "GAATGC",
    "BsrDI": "GCAATG",
    "BamHI": "GGATCC",
    "EcoRI": "GAATTC",
    "KpnI": "GGTACC",
    "NcoI": "CCATGG",
    "NheI": "GCTAGC",
    "SwaI": "ATTTAAAT",
    "XhoI": "CTCGAG",
}
_MODELS = "bionano, valouev, none, low, medium, high, or a JSON file from `fit`"


@dataclasses.dataclass(frozen=True)
class Digesting(Options):
    """The options of `optical digest`, which say what sequence is labelled."""

    enzyme: str | None = option(
        None, f"Find the sites of this enzyme: one of {', '.join(ENZYMES)}.", "-e", "--enzyme", metavar="NAME"
    )
    motif: str | None = option(
        None, "Find this sequence instead of an enzyme's. IUPAC codes are allowed.", metavar="BASES"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.enzyme is None) == (self.motif is None):
            raise UsageError("give either --enzyme or --motif")


@dataclasses.dataclass(frozen=True)
class Simulating(Options):
    """The options of `optical simulate`, which say what molecules to draw and what errors to add."""

    heading = "Simulation"

    model: PathLike = option("bionano", f"Add the errors of this model: {_MODELS}.", metavar="MODEL")
    molecules: int = option(1000, "Make this many molecules.", "-n", "--molecules", within=(1, 10_000_000))
    min_length: int = option(200_000, "Draw at least this many bases for each molecule.", within=(1000, 10_000_000))
    extra_length: int = option(
        50_000, "Add an exponentially distributed number of bases with this mean.", within=(0, 1_000_000)
    )
    variant_share: float = option(
        0.0, "Give this share of the molecules a structural variant.", within=(0.0, 1.0), metavar="SHARE"
    )
    variant_size: int = option(50_000, "Insert, delete or invert this many bases in a variant.", within=(1, 5_000_000))
    seed: int = option(
        1, "Use this random seed. The same seed and options give the same files.", within=(0, (1 << 63) - 1)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.variant_share and 2 * self.variant_size > self.min_length:
            raise UsageError("--variant-size may be at most half of --min-length")


@dataclasses.dataclass(frozen=True)
class Aligning(Options):
    """The options of `optical align`, which choose the method and what counts as a placement."""

    method: str = option("omblast", "Align with this method.", among=METHODS)
    model: PathLike | None = option(
        None,
        f"Expect the errors of this model: {_MODELS}. The default is the errors of typical nanochannel data.",
        metavar="MODEL",
    )
    min_confidence: float | None = option(
        None,
        "Report only placements with at least this confidence. The default depends on the method.",
        within=(-100.0, 10_000.0),
    )
    max_scaling: float = option(
        0.3,
        "Look for molecules that are stretched or shrunk by up to about this share.",
        within=(0.0, 0.5),
        metavar="SHARE",
    )
    exact_step: bool = option(
        True,
        "Look each map up to the base as a first step, which is the default, or leave every map to the method.",
        opposite="--no-exact-step",
    )
    output_format: str | None = option(
        None,
        "Write this format. The default follows the output's name, and is otherwise XMAP.",
        "-O",
        "--output-format",
        among=("xmap", "bam", "sam"),
    )


@dataclasses.dataclass(frozen=True)
class Fitting(Options):
    """The options of `optical fit`, which choose the kind of error model."""

    family: str = option("bionano", "Fit this kind of error model.", among=("bionano", "valouev", "omblast"))
