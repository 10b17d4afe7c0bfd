"""What resolving decided for a record, which travels with it to the outputs."""

import numpy as np

OUTCOME = np.dtype([("record_id", "i8"), ("candidates", "i4"), ("posterior", "f4"), ("state", "i8")])

# Bits of the `state` of a patch or an outcome.
SELECTED = 1
MULTIMAPPER = 2
MOVED = 4
REPOSITIONED = 8
ADDED = 16  # an XA hit that was chosen; it shares its XA parent's id
OF_COMPLEX_READ = 32  # only these records can change

# The table's columns that show one bit each.
COLUMNS = {"selected": SELECTED, "multimapper": MULTIMAPPER, "moved": MOVED}
