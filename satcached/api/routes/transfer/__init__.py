"""The routes for import and export."""
