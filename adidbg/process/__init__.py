"""Reads and controls other processes: /proc, ptrace, and injection of the runtime."""
