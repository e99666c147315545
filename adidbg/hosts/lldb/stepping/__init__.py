"""Makes lldb's stepping commands work in patched code."""
