"""What an output that is made from the fragments and their shares must do, such as counts or a coverage track."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.placements import Placements
from mmr_dask.resolver.choosing import Choices
from mmr_dask.resolver.survey import Survey
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import Scratch

Part = TypeVar("Part")


class Tallied(NamedTuple):
    """An output that is complete, but still hidden."""

    publish: Callable[[], None]  # puts it in place
    summary: dict[str, Any]  # for --stats, under the tally's name


class Tally(ABC, Generic[Part]):
    """An output: tasks tally the fragments, it is finished aside, and all outputs are then published together."""

    name: str

    def fitted_to(self, context: Context, surveyed: Survey[Any], choices: Choices) -> "Tally[Part]":
        """Return the tally with whatever it has to know of the whole sample."""
        return self

    @abstractmethod
    def task(self) -> Callable[[Scratch, Placements], Part]:
        """Return what each task calls once, on its fragments. It travels to the workers, and may run twice."""

    @abstractmethod
    def finish(self, context: Context, parts: Sequence[Part], counts: ReadCounts) -> Tallied:
        """Build the whole output from the tasks' parts and the sample's counts, without putting it in place."""
