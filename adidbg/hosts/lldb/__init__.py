"""The only code that imports `lldb`."""
