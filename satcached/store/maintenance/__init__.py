"""Keeping a store within its limits and sound: eviction, checks, backup and repair."""
