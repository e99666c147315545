"""Reads the objects that the heap holds, by the types of the pointers that lead to them."""
