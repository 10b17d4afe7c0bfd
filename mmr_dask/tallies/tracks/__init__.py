"""Coverage tracks for genome browsers, from the posteriors."""
