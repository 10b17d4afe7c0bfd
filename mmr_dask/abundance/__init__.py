"""Sharing fragments among the features that they fit."""
