"""Files that are locked before the work, and appear whole or not at all."""
