"""The kinds of source. Each is imported only when a layer uses it."""
