"""Every option, declared once. The commands and the Python functions take the same ones under the same names."""

from mmr_dask.options.declare import Options, flags_of, option, parse_size, reject_unknown
from mmr_dask.options.execution import Execution
from mmr_dask.options.original import IgnoredFlags, OriginalSwitches
from mmr_dask.options.outputs import DEFAULT_BIN_SIZE, Binning, Reference, Writing
from mmr_dask.options.resolving import AUTO, LIBRARY_TYPES, Resolving
from mmr_dask.options.tracks import Drawing

__all__ = [
    "AUTO",
    "DEFAULT_BIN_SIZE",
    "LIBRARY_TYPES",
    "Binning",
    "Drawing",
    "Execution",
    "IgnoredFlags",
    "Options",
    "OriginalSwitches",
    "Reference",
    "Resolving",
    "Writing",
    "flags_of",
    "option",
    "parse_size",
    "reject_unknown",
]
