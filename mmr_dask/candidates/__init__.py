"""From rows to the candidates of each read."""
