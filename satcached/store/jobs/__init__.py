"""The rows of jobs and imports, and the pins that they hold."""
