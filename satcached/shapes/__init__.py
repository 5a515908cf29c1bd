"""Other tools' files of routes and areas, and positions as people write them."""
