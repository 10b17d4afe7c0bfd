"""The formats of genes and repeats, each read into arrays."""
