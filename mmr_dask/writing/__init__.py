"""The outputs that are made from records: files of alignments, and the table."""
