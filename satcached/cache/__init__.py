"""Read-through caching: the hot set, one fetch for all who ask, and freshness."""
