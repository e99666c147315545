"""Gets each module's patch to a run, from the cache or from a worker process."""
