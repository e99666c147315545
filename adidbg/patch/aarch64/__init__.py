"""The patcher for AArch64. docs/patching.md explains the method."""
