"""Turns the journal of a run into a `Report`, and writes it where the user chose."""
