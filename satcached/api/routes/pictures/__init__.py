"""The routes that draw tiles into pictures and heights."""
