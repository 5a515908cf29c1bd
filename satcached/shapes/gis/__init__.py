"""The files of GIS tools, and their coordinate systems."""
