"""The SQLite file: connections, threads, the schema and small state."""
