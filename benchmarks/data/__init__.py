"""Inputs with a known truth or a known shape."""
