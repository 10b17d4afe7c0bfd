"""Cohorts on clusters, and their faults."""
