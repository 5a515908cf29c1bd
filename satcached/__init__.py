"""A map-tile cache daemon. Its interfaces are HTTP and the command line; all Python is private."""

__version__ = "1.2.0"
