"""Tokens and fleet keys."""
