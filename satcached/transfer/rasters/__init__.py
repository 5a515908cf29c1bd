"""Rasters as a source of tiles: orthophotos, scanned charts and elevation models.

Only `formats` can be imported without rasterio and numpy, and the daemon imports none of them.
"""
