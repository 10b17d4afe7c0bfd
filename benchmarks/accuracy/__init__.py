"""How well reads are placed and counted."""
