"""From a request for an area to its tiles, its place and its cost."""
