"""What an output that is made from records must do. A new one is a Sink, made in workflows/targets.py."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

from mmr_conversion.table.manifest import StoredResults
from mmr_dask.records.batches import Collector
from mmr_dask.runtime.context import Context

Part = TypeVar("Part")


class Finished(NamedTuple):
    """An output that is complete, but still hidden."""

    publish: Callable[[StoredResults | None], None]  # puts it in place; a table keeps the results that it is given
    records_written: int = 0  # to a file of alignments


class Sink(ABC, Generic[Part]):
    """An output: tasks collect its parts, it is finished aside, and all outputs are then published together."""

    needs_losers = False  # the records that are not selected
    needs_undo = False
    needs_sorting = False  # a record with a new position must come where that position belongs

    @abstractmethod
    def collector_factory(self) -> Callable[[], Collector[Part]]:
        """Return what each task calls to get its collector. It travels to the workers, so it must be small."""

    @abstractmethod
    def finish(self, context: Context, parts: Sequence[Part]) -> Finished:
        """Build the whole output from the tasks' parts, without putting it in place."""
