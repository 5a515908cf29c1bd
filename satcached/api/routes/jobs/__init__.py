"""The routes for planning, running and checking jobs."""
