"""The options that decide where reads go."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, Self

from mmr_conversion.errors import UsageError
from mmr_conversion.storage import PathLike
from mmr_dask.options.declare import LARGEST, MITIE, OUTPUTS, PAIRS, Options, option
from mmr_dask.options.naming import Naming
from mmr_dask.options.presets import PRESETS, settings_of

_TAG_NAME = "[A-Za-z][A-Za-z0-9]"

MAX_FRAGMENT_LENGTH = 2000  # longer ones count as this long
AUTO = "auto"
# Whether the first mate has the transcript's sense; None if either may, or if that is yet to be inferred.
LIBRARY_TYPES = {
    **dict.fromkeys((AUTO, "unstranded", "fr-unstranded")),
    **dict.fromkeys(("forward", "fr-secondstrand"), True),
    **dict.fromkeys(("reverse", "fr-firststrand"), False),
}


@dataclasses.dataclass(frozen=True)
class Optimising(Options):
    """The objective, and how it is pursued."""

    preset: str | None = option(
        None,
        "Use the objective, filter and pairing that suit this assay. Other flags override it.",
        among=tuple(PRESETS),
    )
    # objectives/registry.py has the names, and checks them.
    objective: str = option("variance", "Judge places by this objective.")
    pick: str = option(
        "draw",
        "With the likelihood, draw each place from the posterior, which suits counts, or take the most probable one.",
        among=("draw", "best"),
    )
    window_size: int = option(
        20,
        "Measure the variance in windows of this many bases.",
        "-w",
        "--windowsize",
        "--window-size",
        within=(2, 2000),
    )
    iterations: int = option(
        5, "Pass over the multimappers at most this many times.", "-I", "--iterations", within=(0, 10_000)
    )
    strand_specific: bool = option(
        False, "Keep the coverage of each strand apart, by the XS:A tag.", "-S", "--strand-specific"
    )
    library_type: str | None = option(
        None,
        "Keep the strands apart by a stranded protocol: forward (fr-secondstrand) or reverse (fr-firststrand, dUTP). "
        "With auto, the type is inferred from the annotation or from XS:A tags.",
        among=tuple(LIBRARY_TYPES),
        metavar="TYPE",
    )
    annotation: PathLike | None = option(
        None,
        "Use this GTF, GFF3, BED or SAF file. Windows stop at its exons' ends, and the likelihood rates its genes.",
        "-a",
        "--annotation",
        metavar="FILE",
    )
    repeats: PathLike | None = option(
        None,
        "Use the repeat copies in this RepeatMasker, UCSC rmsk, GTF, GFF3 or BED file. "
        "The likelihood gives each a rate.",
        metavar="FILE",
    )
    seed: int = option(0, "Use this random seed to break ties and to draw places.", within=(0, (1 << 63) - 1))

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "objective", str(self.objective).lower())

    @property
    def is_stranded(self) -> bool:
        """Whether --library-type names a stranded protocol."""
        return LIBRARY_TYPES[self.library_type or "unstranded"] is not None


@dataclasses.dataclass(frozen=True)
class Filtering(Options):
    """Which of a read's alignments are candidates, and which is chosen first."""

    filter_dist: int = option(
        1,
        "Keep candidates with at most this many edits more than the best. Two unaligned bases count as one edit.",
        "-F",
        "--filter-dist",
        within=(0, LARGEST),
    )
    filter_rate: float = option(
        0.0, "Allow this many further edits for each base of the read, if that is more than -F.", within=(0.0, 1.0)
    )
    pre_filter_off: bool = option(False, "Keep candidates however many edits they have.", "-f", "--pre-filter-off")
    use_variants: bool = option(False, "Count edits as the sum of the XM and XG tags.", "-V", "--use-variants")
    max_list_length: int = option(
        1000,
        "Leave a read at its first choice if it has more candidates than this.",
        "-L",
        "--max-list-length",
        within=(1, LARGEST),
    )
    allow_alt: bool = option(False, "Let hits on ALT contigs compete with those on the primary assembly.")
    drop_orphans: bool = option(
        False, "Drop reads that have secondary records but no primary, instead of placing them."
    )
    original_rules: bool = option(
        False, "Filter and pair as the original MMR does: unaligned bases cost nothing, and a pair may span 1 Mb."
    )
    init: str = option(
        "primary",
        "Start each read at the aligner's primary, its best score, its first record, or a random place.",
        among=("primary", "score", "input", "random"),
    )
    init_secondary: bool = option(False, "Start each read at its highest MAPQ.", "-C", "--init-secondary")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.init_secondary and self.init != "primary":
            raise UsageError("-C and --init both say how to make the first choice: give only one of them")


@dataclasses.dataclass(frozen=True)
class Pairing(Options):
    """Which alignments of two mates are a pair."""

    heading = PAIRS

    no_pairs: bool = option(False, "Resolve the mates of a pair singly, or together.", opposite="--pairs")
    max_fragment_size: int | None = option(
        None,
        "Build no pair that spans more bases than this. The default is learnt from the unique pairs.",
        "-i",
        "--max-fragment-size",
        within=(1, LARGEST),
    )
    max_pair_list_length: int = option(
        10_000,
        "Resolve the mates singly if they make more valid pairs than this.",
        "-A",
        "--max-pair-list-length",
        within=(0, LARGEST),
    )
    trim_id: int = option(
        0, "Ignore this many characters at the end of read names.", "-r", "--trim-id", within=(0, 254)
    )


@dataclasses.dataclass(frozen=True)
class Molecules(Options):
    """Which reads are copies of one molecule, and how many reads a record stands for."""

    umi_tag: str | None = option(
        None,
        "Take the UMI from this tag, or from the end of the read's name. Reads with exactly the same UMI and the "
        "same places move together and count once.",
        metavar="TAG|name",
    )
    cell_tag: str | None = option(
        None,
        "Take the cell barcode from this tag, or from the read's name. Reads of different cells are never copies.",
        metavar="TAG|name",
    )
    weight_tag: str | None = option(
        None, "Count each read as many times as this integer tag says, as for collapsed reads with XW.", metavar="TAG"
    )

    umi_field: int | None = option(
        None,
        "With --umi-tag name, take this field of the name, counted from the end. _ : # and | separate the fields.",
        within=(1, 100),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.umi_field and self.umi_tag != "name":
            raise UsageError("--umi-field says where in the name the UMI is: give --umi-tag name too")
        for flag, name in (("--umi-tag", self.umi_tag), ("--cell-tag", self.cell_tag)):
            if name is not None and not re.fullmatch(f"{_TAG_NAME}|name", str(name)):
                raise UsageError(f"{flag} must be the two-character name of a tag or the word name, not {name!r}")
        if self.weight_tag is not None and not re.fullmatch(_TAG_NAME, str(self.weight_tag)):
            raise UsageError(f"--weight-tag must be the two-character name of a tag, not {self.weight_tag!r}")
        if self.cell_tag and not self.umi_tag:
            raise UsageError("--cell-tag only tells the UMIs of different cells apart: give --umi-tag too")


@dataclasses.dataclass(frozen=True)
class MitieFit(Options):
    """Fitting coverage to a transcript model."""

    heading = MITIE

    mitie_objective: bool = option(False, "Fit the coverage that -s predicts.", "-m", "--mitie-objective")
    segment_file: PathLike | None = option(
        None,
        "Read the segments and their expected coverage from this file.",
        "-s",
        "--segmentfile",
        "--segment-file",
        metavar="FILE",
    )
    loss_file: PathLike | None = option(
        None,
        "Read the terms of the loss from this file. The default is a chi-square loss.",
        "-l",
        "--lossfile",
        "--loss-file",
        metavar="FILE",
    )
    read_len: int = option(75, "Take this for the mean read length.", "-R", "--read-len", within=(1, LARGEST))
    mitie_variance: bool = option(False, "Use the variance for reads that touch no segment.", "-M", "--mitie-variance")
    zero_expect_unpred: bool = option(False, "Expect no coverage outside the segments.", "-z", "--zero-expect-unpred")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mitie_objective and self.segment_file is None:
            raise UsageError("-m needs a segment file (-s), such as `assemble --segments` writes")


@dataclasses.dataclass(frozen=True)
class Patching(Options):
    """What the records of a resolved read say."""

    heading = OUTPUTS

    mapq: str | int | None = option(
        None,
        "Give resolved reads this MAPQ, or that of their posterior. The default is to keep the aligner's.",
        metavar="N|posterior",
    )
    place_tags: str | Sequence[str] | None = option(
        None, "Treat these tags, as in ZG,YX, as true of one place only, so that they do not move.", metavar="TAGS"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.place_tags is not None:
            names = self.place_tags.split(",") if isinstance(self.place_tags, str) else self.place_tags
            object.__setattr__(self, "place_tags", ",".join(name.strip() for name in names if name.strip()) or None)
        for name in self.further_place_tags:
            if not re.fullmatch(_TAG_NAME, name):
                raise UsageError(f"--place-tags: {name!r} is not the two-character name of a tag")
        is_number = re.fullmatch("[0-9]{1,3}", str(self.mapq)) and int(str(self.mapq)) <= 255
        if not (self.mapq is None or is_number or self.mapq_from_posterior):
            raise UsageError(f"--mapq must be a number from 0 to 255 or posterior, not {self.mapq!r}")

    @property
    def further_place_tags(self) -> list[str]:
        """The tags of --place-tags."""
        return str(self.place_tags).split(",") if self.place_tags else []

    @property
    def mapq_from_posterior(self) -> bool:
        """Whether MAPQ is to follow the posterior."""
        return str(self.mapq).lower() == "posterior"


@dataclasses.dataclass(frozen=True)
class Resolving(Naming, Patching, MitieFit, Pairing, Molecules, Filtering, Optimising):
    """All of the groups above."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mitie_objective and self.objective != "variance":
            raise UsageError("-m and --objective both name an objective: give only one of them")

    @classmethod
    def take_from(cls, given: dict[str, Any]) -> Self:
        """Build the options from their keywords, and from the preset where those are silent."""
        if given.get("pair_usage"):
            given.setdefault("no_pairs", False)
        given |= settings_of(given.get("preset"), given)
        return super().take_from(given)

    @property
    def preset_settings(self) -> dict[str, Any]:
        """What --preset would set these options to."""
        return PRESETS.get(self.preset or "", {})
