"""What the resolver asks of an objective, and what it gives one to work with."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import numpy as np

from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array
from mmr_dask.alignments.fragment_lengths import FragmentLengths
from mmr_dask.alignments.multimappers import Multimappers, UniqueReads
from mmr_dask.coverage_kernels.intervals import SPAN, Intervals
from mmr_dask.coverage_kernels.steps import Steps
from mmr_dask.options import Resolving

if TYPE_CHECKING:
    from mmr_dask.features.fitting import Features

Arrays = dict[str, Array]
Finding = TypeVar("Finding")


class SampleBlocks(NamedTuple):
    """The blocks of some of a sample's reads."""

    fixed: Array  # of the reads that cannot move
    candidates: Array  # of every candidate of the others


class Sample(Protocol):
    """The input, for an objective that has to look at it before any read moves."""

    @property
    def fragments(self) -> FragmentLengths | None:
        """The library's fragment lengths, if it has enough unique pairs."""

    @property
    def contig_starts(self) -> Array:
        """The genome position of each contig's first base, and the genome's length."""

    def survey(self, label: str, look: Callable[[SampleBlocks], Finding]) -> list[Finding]:
        """Call `look` on all the reads, a part at a time, as a stage with this label, and return its findings."""


class FirstCoverage(Protocol):
    """The coverage with each multimapper at its first choice, for an objective that learns from it."""

    def unique_reads(self) -> UniqueReads:
        """Return a sample of the unique reads, which is the same for any order of the input."""

    def tiles(self, requests: Sequence[Intervals]) -> list[Array]:
        """Return for each request the tiles of its intervals, laid end to end."""


class Objective(ABC):
    """Integer coverage tiles, to which each read adds a footprint, and a cost for each candidate.

    Integers add up the same in any order, so the choices do not depend on how the work was divided.
    """

    dtype: np.dtype = np.dtype(np.int32)
    overlap = 0  # how far past its range a coverage shard must see to measure its share of the objective
    tile_size = 1  # in bases
    warms_up = False  # with a sweep numbered -1, which all home bins finish before any goes on
    starts_afresh = False  # its warm-up forgets the first choices, so they are no baseline for the objective
    weighs_reads = False  # its sweep heeds each choice set's `weight`, as --weight-tag needs
    gives_posteriors = False  # as state["posteriors"], one for each candidate, also where the filter left only one

    def __init_subclass__(cls) -> None:
        cls.tile_size = vars(cls).get("cell_size", cls.tile_size)  # the name that released objectives use

    @classmethod
    @abstractmethod
    def from_options(cls, options: Resolving, header: Header) -> "Objective":
        """Return the objective for these options. It reads its files now, so that a bad one is refused early."""

    def with_features(self, features: "Features") -> "Objective":
        """Return the objective with what it uses of the genes of -a and the copies of --repeats."""
        return self

    def fitted_to(self, sample: Sample) -> "Objective":
        """Return the objective with whatever it learns from the sample."""
        return self

    def fitted_to_coverage(self, coverage: FirstCoverage) -> "Objective":
        """Return the objective with whatever it learns from the footprints, which it cannot change any more."""
        return self

    def describe(self) -> dict[str, Any] | None:
        """Return what it has learnt, for the statistics."""
        return None

    def unique_footprint(self, blocks: Array) -> Array:
        """Return the spans that unique reads with these blocks add to the tiles, beyond their footprints."""
        return np.empty(0, SPAN)

    def first_state(self, multimappers: Multimappers, sweep_data: Arrays) -> Arrays:
        """Return what a sweep task remembers of its multimappers from one sweep to the next."""
        return {"choices": np.ascontiguousarray(multimappers.choice_sets["choice"])}

    @abstractmethod
    def footprint(self, blocks: Array) -> Array:
        """Return the spans that reads with these blocks add to the tiles."""

    @abstractmethod
    def prepare(self, multimappers: Multimappers) -> tuple[Arrays, Intervals]:
        """Return what `sweep` needs to know of them, and the tiles that it needs. Each home bin gets its own tiles."""

    @abstractmethod
    def sweep(self, sweep_data: Arrays, tiles: Array, state: Arrays, iteration: int) -> int:
        """Visit each choice set once, changing `tiles` and `state["choices"]`, and return how many moved."""

    @abstractmethod
    def measure(self, steps: Steps, start: int, end: int) -> float:
        """Return the share of the objective that falls to the tiles from `start` up to `end`."""
