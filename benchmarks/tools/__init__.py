"""The other tools: evaluation, transcripts and optical maps."""
