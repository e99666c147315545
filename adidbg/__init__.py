"""Finds heap errors in unmodified Linux programs and explains them."""

__version__ = "0.1.0"
