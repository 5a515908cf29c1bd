"""Connections, request framing and the fast path."""
