"""The likelihood as --objective names it. It makes no sweeps: `abundance` has its model, and `estimator` its stages."""


class Likelihood:
    """What the registry and the outputs ask of an objective."""

    weighs_reads = True
    gives_posteriors = True
