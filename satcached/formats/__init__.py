"""Other tools' files: routes and areas in `shapes`, sets of tiles in `tiles`."""
