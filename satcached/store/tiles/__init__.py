"""Reading and writing the rows of tiles."""
