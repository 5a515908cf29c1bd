"""The routes that other nodes call."""
