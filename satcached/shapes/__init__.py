"""Other tools' files of routes and areas, and positions as people write them.

`reading.py` is the way in. It hands a file to its reader in one of the folders, and that adds its
shapes to the ShapeCollector of `collector.py`.
"""
