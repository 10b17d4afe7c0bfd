"""From the fragments of a locus to its transcripts."""
