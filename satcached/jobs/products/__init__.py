"""The files that a finished region offers."""
