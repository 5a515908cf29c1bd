"""Measurements of satcached beside its peers. `make bench` runs them all."""
