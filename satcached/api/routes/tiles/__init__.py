"""The routes for single tiles, and the descriptions of their layers."""
