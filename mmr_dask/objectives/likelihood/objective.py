"""EM on fractional coverage: each read is shared among its candidates by the coverage around them."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array
from mmr_dask.abundance.introns import Introns, intron_keys, introns_in
from mmr_dask.alignments.fragment_lengths import FragmentLengths
from mmr_dask.coverage_kernels.intervals import IN_LAYER, LAYER_SHIFT, Intervals
from mmr_dask.coverage_kernels.steps import Steps
from mmr_dask.objectives.base import Arrays, FirstCoverage, Multimappers, Objective, Sample, SampleBlocks
from mmr_dask.objectives.likelihood import doubts, em, picking
from mmr_dask.objectives.likelihood.classes import OUTSIDE, EquivalenceClasses, classes_of
from mmr_dask.objectives.likelihood.learning import learn_model
from mmr_dask.objectives.likelihood.levels import Windows
from mmr_dask.objectives.likelihood.model import AnnotationFit, Model
from mmr_dask.objectives.likelihood.priors import log_priors
from mmr_dask.objectives.likelihood.stepper import Stepper
from mmr_dask.objectives.likelihood.tiles import FAR_LAYER, ONE_READ, TILE, Grid
from mmr_dask.options import Resolving

if TYPE_CHECKING:
    from mmr_dask.features.fitting import Features

STEPS_A_SWEEP = 12
# In repeats, most candidates soon have next to no share. Those are weighed only in the first steps, and now and then.
FAINT_SHARE = 0.001
FULL_STEP_EVERY = 6
MOST_MOMENTUM = 0.95
# Two reads that see only each other swap places at every full step, and momentum would make that grow.
STRIDE = 0.65
# The power of coverage in a weight falls short of 1, or identical copies would drift apart on a stray read. Where
# copies do differ, longer reads show it more often, so the shortfall grows with their length.
DISTRUST = 0.01
SHORT_READ = 200
LEAST_TRUST = 0.85
# A multimapper in genomic DNA may come from a copy that the reference lacks, so it counts for less than a unique read.
GENOMIC_SHARED_WEIGHT = em.FULL_WEIGHT // 3
LEAST_NOVEL_JUNCTION_FACTOR = 0.1
# If all features are silent, one with so many reads is in doubt.
MOST_SILENCE = 100


@dataclasses.dataclass
class Likelihood(Objective):
    """The tiles are those of tiles.py."""

    dtype = np.dtype(np.int64)
    tile_size = TILE
    weighs_reads = True
    gives_posteriors = True
    warms_up = True  # from the first choices to shares by the priors alone
    starts_afresh = True

    grid: Grid
    pick: str
    fragments: FragmentLengths | None = None
    learnt: Model | None = None
    threads: int = 1
    annotated: Array = dataclasses.field(default_factory=lambda: np.empty(0, np.int64))
    introns: Introns | None = None

    @classmethod
    def from_options(cls, options: Resolving, header: Header) -> "Likelihood":
        """Return the objective, which knows no annotation yet."""
        return cls(Grid.of(header.contig_starts, None), options.pick)

    def with_features(self, features: "Features") -> "Likelihood":
        """Return the objective with the pools of the genes and the repeats."""
        _, exons = features.transcripts()
        starts, ends = exons.along(features.header.contig_starts)
        later = np.delete(np.arange(len(starts)), exons.offsets[:-1])
        annotated = intron_keys(ends[later - 1], starts[later])
        return dataclasses.replace(self, grid=self.grid._replace(pools=features.pools), annotated=annotated)

    def fitted_to(self, sample: Sample) -> "Likelihood":
        """Return the objective with the library's fragment lengths and introns."""
        keys, reads = map(np.concatenate, zip(*sample.survey("Learning", _unique_introns)))
        return dataclasses.replace(self, fragments=sample.fragments, introns=Introns.of(keys, reads, self.annotated))

    def fitted_to_coverage(self, coverage: FirstCoverage) -> "Likelihood":
        """Return the objective with the model that the sample's unique reads teach."""
        return dataclasses.replace(self, learnt=learn_model(coverage, self.grid, self.fragments))

    def on_threads(self, threads: int) -> "Likelihood":
        """Return the objective that divides each step of EM among so many threads."""
        return dataclasses.replace(self, threads=threads)

    @property
    def model(self) -> Model:
        """What `fitted_to_coverage` has learnt."""
        assert self.learnt is not None
        return self.learnt

    def describe(self) -> dict[str, Any]:
        """Return what was learnt."""
        return self.model.describe()

    def footprint(self, blocks: Array) -> Array:
        """Return the spans of whole reads on the tiles, junctions and pools of these blocks."""
        return self.grid.footprint(blocks)

    def unique_footprint(self, blocks: Array) -> Array:
        """Return the spans that tell where unique reads lie with respect to the annotation."""
        return self.grid.unique_footprint(blocks)

    def prepare(self, multimappers: Multimappers) -> tuple[Arrays, Intervals]:
        """Return the equivalence classes of the multimappers, and the tiles around their candidates."""
        assert self.introns is not None
        priors = log_priors(multimappers, self.model.edit_rate, self.fragments, self.introns)
        classes, windows, intervals = classes_of(multimappers, priors, self.grid, self.model)
        reads = picking.Reads(
            seeds=np.ascontiguousarray(multimappers.choice_sets["seed"]),
            first_candidates=multimappers.candidate_offsets,
            unlisted_odds=doubts.unlisted_odds(multimappers, self.model.edit_rate_tail),
            right_starts=doubts.chances_of_right_start(multimappers, self.model.hidden_junctions),
        )
        return classes._asdict() | windows._asdict() | reads._asdict(), intervals

    def first_state(self, multimappers: Multimappers, sweep_data: Arrays) -> Arrays:
        """Return a state in which each read lies wholly at its first choice, and has the posteriors of its priors."""
        classes = _unpack(EquivalenceClasses, sweep_data)
        choices = np.ascontiguousarray(multimappers.choice_sets["choice"])
        firsts = np.repeat(classes.candidate_offsets[:-1], np.diff(classes.member_offsets))
        placed = np.bincount(
            firsts + choices[classes.members], classes.read_weights[classes.members], len(classes.priors)
        )
        shares = placed.astype(np.int64) * em.ONE_SHARE
        logs = classes.priors + (classes.novel_junctions == OUTSIDE) * np.log(self._params().outside)
        unweighed = em.Weights(logs, logs, np.zeros(len(logs)), np.zeros(len(logs)))
        posteriors = np.empty(len(multimappers.candidates), np.float32)
        reads = _unpack(picking.Reads, sweep_data)
        picking.fill_posteriors(classes, reads, _shares(classes, logs), unweighed, 0.0, posteriors)
        return em.Estimate(shares, logs, logs.copy())._asdict() | {"choices": choices, "posteriors": posteriors}

    def sweep(self, sweep_data: Arrays, tiles: Array, state: Arrays, iteration: int) -> int:
        """Take STEPS_A_SWEEP steps of EM, choose anew, and return how many reads moved."""
        classes = _unpack(EquivalenceClasses, sweep_data)
        windows = _unpack(Windows, sweep_data)
        estimate = _unpack(em.Estimate, state)
        params = self._params()
        with Stepper(classes, windows, estimate, tiles, self.threads) as stepper:
            if iteration < 0:
                stepper.warm_up(params)
                return 0
            for step in range(iteration * STEPS_A_SWEEP, (iteration + 1) * STEPS_A_SWEEP):
                # What tells near-identical copies apart spreads by one window a step. Nesterov's momentum hastens that.
                momentum = min(max(step - 1, 0) / (step + 2), MOST_MOMENTUM)
                is_full = step < FULL_STEP_EVERY or step % FULL_STEP_EVERY == 0
                stepper.step(params, em.Step(STRIDE, momentum, 0.0 if is_full else FAINT_SHARE))
            # The preference for few features acts once. Within EM it would grow until one of two equal copies had all.
            silence = MOST_SILENCE * (self.model.annotation or AnnotationFit()).silent ** 2
            weights = stepper.weights(params._replace(silence=silence))
        return self._pick(classes, windows, _unpack(picking.Reads, sweep_data), weights, state)

    def _params(self) -> em.WeightParams:
        model = self.model
        fit = model.annotation or AnnotationFit()
        shared_weight = em.FULL_WEIGHT if model.is_spliced else GENOMIC_SHARED_WEIGHT
        # A stray read counts for more among multimappers that count for less.
        distrust = DISTRUST * max(model.read_mass * TILE / SHORT_READ, 1) * em.FULL_WEIGHT / shared_weight
        trust = max(1 - distrust, LEAST_TRUST)
        return em.WeightParams(
            profile=model.profile,
            background=model.background * shared_weight / em.FULL_WEIGHT,
            shared_weight=shared_weight,
            trust=trust,
            # Where most features are silent, a small lead among them is more likely real.
            pooling=fit.pooling * trust + (1 - trust) * fit.silent,
            replaced=fit.pooling * trust,
            read_mass=model.read_mass,
            outside=fit.outside_factor,
            log_novel_junction=float(np.log(max(fit.unannotated, LEAST_NOVEL_JUNCTION_FACTOR))),
            silence=0.0,
        )

    def _pick(
        self, classes: EquivalenceClasses, windows: Windows, reads: picking.Reads, weights: em.Weights, state: Arrays
    ) -> int:
        # The genome's mean steadies EM where reads are few, but it also flattens the contrast where they are many.
        shares = _shares(classes, weights.logs + self.model.genome_weight * weights.levels)
        picking.fill_posteriors(classes, reads, shares, weights, self.model.typical_level, state["posteriors"])
        choices = state["choices"]
        before = choices.copy()
        if self.pick == "best":
            picking.keep_the_best(classes, shares)
        picking.draw(classes, reads.seeds, shares, choices)
        drawn = np.zeros(len(shares), np.int32)
        deficits = np.zeros(windows.twin_offsets[0] + 1)
        picking.even_out(classes, windows.windows, shares, picking.SHARE_IN_READS[self.pick], choices, drawn, deficits)
        return int(np.count_nonzero(choices != before))

    def measure(self, steps: Steps, start: int, end: int) -> float:
        """Return minus the log-likelihood of the covered bases under their own density, up to constants."""
        count = np.searchsorted(steps.keys, FAR_LAYER << LAYER_SHIFT)
        levels = np.cumsum(steps.rises[:count])[:-1] / ONE_READ
        positions = np.clip(steps.keys[:count] & IN_LAYER, start, end)
        return -TILE * float(np.sum(np.diff(positions) * levels * np.log(np.where(levels > 0, levels, 1))))


def _unique_introns(blocks: SampleBlocks) -> tuple[Array, Array]:
    return np.unique(introns_in(blocks.fixed)[1], return_counts=True)


def _unpack(kind: Any, arrays: Arrays) -> Any:
    return kind(*(arrays[name] for name in kind._fields))


def _shares(classes: EquivalenceClasses, logs: Array) -> Array:
    shares = np.empty(len(logs))
    picking.shares_of(classes, logs, shares)
    return shares
