"""Serves checked processes: the run directory, the socket, and patches."""
