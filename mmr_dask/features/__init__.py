"""Genes, transcripts and repeats: the parsers of their files, and the one index that is made from them."""
