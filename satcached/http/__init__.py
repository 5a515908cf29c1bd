"""The HTTP client, which counts every byte that it sends and receives."""
