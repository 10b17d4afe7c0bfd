"""Many samples in one folder: the sheet, what is done already, and the matrices."""
