"""The counts of reads in a sample's statistics."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class ReadCounts:
    """Reads by what was done with them, and by what was noticed. The manual's page on the output defines each."""

    # Each read is of one of these four kinds.
    unmapped: int = 0
    unique: int = 0
    multimappers: int = 0
    left_whole: int = 0
    # These count multimappers.
    resolved: int = 0
    filtered_to_one: int = 0
    over_list_limit: int = 0
    moved: int = 0
    without_valid_pair: int = 0
    over_pair_limit: int = 0
    without_bases: int = 0
    without_mate: int = 0
    without_edits: int = 0
    partly_listed: int = 0
    rescued: int = 0
    dropped_parts: int = 0
    # These describe the input.
    unreadable_hits: int = 0
    shared_names: int = 0
    namesakes: int = 0
    lone_hits: int = 0
    unlisted_ties: int = 0
    with_alt_hits: int = 0
    orphans: int = 0
    parts_without_primary: int = 0
    many_segments: int = 0
    nameless: int = 0
    with_variants: int = 0  # records whose edits were counted from XM and XG
    with_ub: int = 0  # records with that tag
    with_xw: int = 0
    with_strand: int = 0  # primary records whose tags name the transcript's strand
    with_forward_strand: int = 0  # those of them that fit the forward library type
    simple_unmapped: int = 0  # the unmapped reads that have one record a mate
    # These are counted only if a tag of molecules was named.
    copies: int = 0
    total_weight: int = 0
    without_umi: int = 0
    without_cell: int = 0
    without_weight: int = 0
    bad_weights: int = 0

    @property
    def reads(self) -> int:
        """Return the number of all reads; a pair counts as one."""
        return self.unmapped + self.unique + self.multimappers + self.left_whole

    def __add__(self, other: "ReadCounts") -> "ReadCounts":
        return ReadCounts(**{name: count + getattr(other, name) for name, count in vars(self).items()})
