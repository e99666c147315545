"""Call-frame information: the unwind tables in .eh_frame and .debug_frame.

libc's .eh_frame takes 0.11 s here and 1.8 s with pyelftools, which decodes every instruction at
once. A tiny .debug_frame takes 63 ms and 119 ms, and a patch needs its bytes undecoded.
"""
