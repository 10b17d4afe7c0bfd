"""Every modelling constant of the likelihood. docs/benchmarks.md has the ablation of those without a source."""

# P(read | place)
LEAST_EDIT_RATE = 0.001  # two people differ by about so much (1000 Genomes Project, 2015), though an aligner allow none
UNALIGNED_BASE = 0.25  # a clipped base could have been any of four
OVERHANG = 8  # bases by which aligners run into an intron rather than splice; ENCODE's --alignSJoverhangMin for STAR
OVERHANG_CHANCE = 0.1  # of a read that fits a transcript only without those
INTRON_READS = 3  # so many other reads make an intron as good as annotated
NOVEL_INTRON = 0.05  # the chance of a short intron that nothing supports
INTRON_SCALE = 1000  # bases, at which that chance has halved

# The rates
WINDOW = 128  # bases between the windows of the background
USUAL_FRAGMENT = 200  # bases, where no pairs tell; the default of MACS and of Cufflinks
PRIOR_FRAGMENTS = 0.01  # that each transcript and copy has before any is seen; Salmon's default
BACKGROUND_PRIOR = 0.3  # of Good and Turing's estimate for an empty window, which repeats inflate
GENOMIC_SHARE = (
    0.5  # what a multimapper of unspliced DNA adds to a rate; it may be from a copy that the reference lacks
)
MISFIT = 1 / 30_000  # for each base of a read, by which the background's power falls short of 1
IMAGINED_READS = 20  # that each learnt distribution starts from, so that a tiny sample learns nothing rash

# The doubt in a posterior
UNLISTED = 0.001  # the odds of a place that is not listed, for a read with few edits at a place with many reads
