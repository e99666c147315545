"""Starts or attaches to a program, and supervises it."""
