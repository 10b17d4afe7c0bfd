"""Taking steps of EM on several threads.

Within a step, the classes only read the coverage, and each thread notes its changes apart. Those are integers, so the
result is the same for any number of threads.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.objectives.likelihood import em
from mmr_dask.objectives.likelihood.classes import EquivalenceClasses
from mmr_dask.objectives.likelihood.levels import Windows

# With fewer, waking a thread takes longer than its share of a step.
WINDOWS_A_THREAD = 10_000


class Stepper(ThreadPoolExecutor):
    """Changes an estimate and its tiles. Use it in a `with` statement, which ends its threads."""

    def __init__(
        self, classes: EquivalenceClasses, windows: Windows, estimate: em.Estimate, tiles: Array, threads: int
    ) -> None:
        window_offsets = classes.window_offsets[classes.candidate_offsets]
        threads = min(threads, max(int(window_offsets[-1]) // WINDOWS_A_THREAD, 1))
        super().__init__(threads, "mmr-dask-em")
        firsts = np.searchsorted(window_offsets, window_offsets[-1] * np.arange(threads) // threads)
        self._cuts = [*firsts.tolist(), len(window_offsets) - 1]
        self._classes = classes
        self._windows = windows
        self._estimate = estimate
        self._tiles = tiles
        self._sums = np.zeros(len(tiles) + 2, np.int64)
        self._changes = np.zeros((threads, len(tiles) + 2), np.int64)
        self._work = [em.Work.empty(np.diff(classes.candidate_offsets).max(initial=0)) for _ in range(threads)]
        self._take_in()

    def warm_up(self, params: em.WeightParams) -> None:
        """Take the reads off their first choices, and share them out by their priors."""
        em.warm_up(self._classes, self._windows, params, self._estimate, self._work[0], self._changes[0])
        self._take_in()

    def step(self, params: em.WeightParams, step: em.Step) -> None:
        """Take one step of EM."""

        def step_part(part: int, start: int, end: int) -> None:
            state = (self._estimate, self._sums, self._changes[part], self._work[part])
            em.em_step(self._classes, self._windows, params, *state, step, start, end)

        self._in_parts(step_part)
        self._take_in()

    def weights(self, params: em.WeightParams) -> em.Weights:
        """Return the weights of all the candidates under the present coverage."""
        weights = em.Weights.empty(len(self._classes.priors))

        def weigh_part(part: int, start: int, end: int) -> None:
            state = (self._sums, self._estimate.shares, self._work[part])
            em.weigh(self._classes, self._windows, params, *state, weights, start, end)

        self._in_parts(weigh_part)
        return weights

    def _take_in(self) -> None:
        em.take_in(self._tiles, self._changes, self._sums)

    def _in_parts(self, work: Callable[[int, int, int], None]) -> None:
        cuts = self._cuts
        others = [self.submit(work, part, cuts[part], cuts[part + 1]) for part in range(1, len(cuts) - 1)]
        work(0, cuts[0], cuts[1])
        for other in others:
            other.result()
