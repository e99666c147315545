"""Catchpoints: stops at an allocation, at a free, and where a pointer starts to dangle."""
