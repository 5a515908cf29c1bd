"""Tile maths, and areas as spans of tiles. Pure: no I/O, and no import from the rest."""
