"""From records to rows, and what the rows tell of the library."""
