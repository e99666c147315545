"""Cores: reading them as if they were the process, repairing them, and making them."""
