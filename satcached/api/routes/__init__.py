"""The routes, a package for each family."""
