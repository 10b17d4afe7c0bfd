"""The outputs that are made from the fragments and their shares: counts and coverage tracks."""
