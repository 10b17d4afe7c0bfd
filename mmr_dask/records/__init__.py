"""Whole records on their way between tasks: their outcomes, sorting and compression."""
