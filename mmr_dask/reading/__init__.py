"""Any input as chunks of records: BAM, CRAM, SAM, a pipe or a table."""
