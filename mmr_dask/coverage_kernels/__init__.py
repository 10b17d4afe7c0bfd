"""Kernels on coverage: intervals of tiles, their steps, and their division among shards."""
