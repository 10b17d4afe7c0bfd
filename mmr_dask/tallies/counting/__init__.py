"""Counting genes and repeat copies from the posteriors."""
