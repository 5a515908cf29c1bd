"""HTTP: parse, call, render. One module for each family of routes."""
