"""All talk with other satcached nodes: peers, an upstream station, and the fleet."""
