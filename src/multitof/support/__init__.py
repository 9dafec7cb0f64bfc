"""Arrays, threads, limits, digests, progress, the cache and atomic writing."""
