"""The example of an objective, as the released manual gave it."""

from typing import Self

import numpy as np

from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array, offsets_of
from mmr_dask.coverage_kernels.intervals import Intervals, make_spans, merge_intervals
from mmr_dask.coverage_kernels.steps import Steps
from mmr_dask.objectives.base import Arrays, Multimappers, Objective
from mmr_dask.options import Resolving


class FewestStarts(Objective):
    """A cell counts the mates whose leftmost base lies in it."""

    cell_size = 100

    @classmethod
    def from_options(cls, options: Resolving, header: Header) -> Self:
        """Return the objective, which has no options."""
        return cls()

    def footprint(self, blocks: Array) -> Array:
        """Add 1 to the cell of each mate's first block. Its later blocks are marked as spliced."""
        is_first = blocks["spliced"] == 0
        return make_spans(blocks["start"][is_first] // self.cell_size, lengths=1)

    def prepare(self, multimappers: Multimappers) -> tuple[Arrays, Intervals]:
        """Ask for the cells in which the candidates start, and note where each will lie in the halo."""
        is_first = multimappers.blocks["spliced"] == 0
        keys = multimappers.blocks["start"][is_first] // self.cell_size
        intervals, indices = merge_intervals(keys, keys + 1, multimappers.block_home_bins[is_first])
        sweep_data = {
            "indices": indices,
            "index_offsets": offsets_of(is_first)[multimappers.block_offsets],
            "candidate_offsets": multimappers.candidate_offsets,
        }
        return sweep_data, intervals

    def sweep(self, sweep_data: Arrays, cells: Array, state: Arrays, iteration: int) -> int:
        """Take each read out of the cells, and put it back where they are lowest. On a tie it stays."""
        indices = sweep_data["indices"]
        index_offsets = sweep_data["index_offsets"]
        candidate_offsets = sweep_data["candidate_offsets"]
        choices = state["choices"]
        moves = 0
        for choice_set, current in enumerate(choices):
            candidates = range(candidate_offsets[choice_set], candidate_offsets[choice_set + 1])
            footprints = [indices[index_offsets[i] : index_offsets[i + 1]] for i in candidates]
            np.subtract.at(cells, footprints[current], 1)
            costs = [cells[footprint].sum() for footprint in footprints]
            if min(costs) < costs[current]:
                choices[choice_set] = np.argmin(costs)
                moves += 1
            np.add.at(cells, footprints[choices[choice_set]], 1)
        return moves

    def measure(self, steps: Steps, start: int, end: int) -> float:
        """Count the ways to pick two mates that start in the same cell, over the cells from `start` up to `end`."""
        counts = np.cumsum(steps.rises)[:-1]
        widths = np.diff(np.clip(steps.keys, start, end))
        return float(np.sum(widths * counts * (counts - 1) / 2))
