"""What validates accesses under a debugger, written once against `host.Host`."""
