"""A layer's SQLite file: tiles, jobs and state."""
