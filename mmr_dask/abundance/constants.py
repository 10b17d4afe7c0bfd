"""The likelihood's constants. benchmarks/accuracy/methods.md has the ablation of those without a source."""

# P(read | place)
LEAST_EDIT_RATE = 0.001  # two people differ by about so much (1000 Genomes Project, 2015), though an aligner allow none
UNALIGNED_BASE = 0.25  # a clipped base could have been any of four
OVERHANG = 8  # bases by which aligners run into an intron rather than splice; ENCODE's --alignSJoverhangMin for STAR
INTRON_READS = 3  # so many other reads make an intron as good as annotated
NOVEL_INTRON = 0.05  # the chance of a short intron that nothing supports
INTRON_SCALE = 1000  # bases, at which that chance has halved
STRAY_LENGTH = 1e-7  # the chance of any length that the library does not show

# The rates
WINDOW = 128  # bases between the windows of the background
INTRON_LEVEL = 0.1  # of the background inside an intron, against that beside it
USUAL_FRAGMENT = 200  # bases, where no pairs tell; the default of MACS and of Cufflinks
USUAL_DEVIATION = 80  # likewise from Cufflinks
PRIOR_FRAGMENTS = 0.01  # that each transcript and copy has before any is seen; Salmon's default
BACKGROUND_PRIOR = 0.3  # of Good and Turing's estimate for an empty window, which repeats inflate
INCOMPLETE = 0.1  # an annotation that lacks the genes of this share of the reads has no say against other places
GENOMIC_SHARE = 0.5  # what a multimapper of DNA adds to a rate; it may be from a copy that the reference lacks
MISFIT = (1 / 30_000, 0.15)  # by which the background's power falls short of 1: for each base of a read, and at most
IMAGINED_READS = 20  # that each learnt distribution starts from, so that a tiny sample learns nothing rash

# The doubt in a posterior
UNLISTED = 0.003  # the odds of a place that is not listed, for a read with few edits at a place with many reads

# Picking one place
TIED = 1.6  # `best` takes places for tied if their shares differ by less than this factor
SHARE_IN_READS = (0.3, 50.0)  # the local surplus that a factor of e in a share is worth, for `draw` and `best`
