"""Call-frame information: the unwind tables in .eh_frame and .debug_frame."""
