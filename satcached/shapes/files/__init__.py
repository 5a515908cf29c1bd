"""A file's bytes as text, as JSON, or as the members of an archive."""
