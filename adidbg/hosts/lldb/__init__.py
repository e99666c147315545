"""The adapter for lldb. Its entry point is `extension.register`."""
