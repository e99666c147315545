"""Reads glibc's own heap, in a process that never ran under adidbg, without libc's symbols."""
