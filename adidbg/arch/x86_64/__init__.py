"""x86-64: what an instruction accesses, and the code that checks it."""
