"""Whether the records of an output are consistent."""
