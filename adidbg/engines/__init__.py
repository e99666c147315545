"""The engines that check accesses under a debugger, written once against `host.Host`."""
