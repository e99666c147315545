"""Turns the model into output, one format a file."""
