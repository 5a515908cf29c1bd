"""What a tile's bytes are, and what is known of a tile."""
