"""All talk with other satcached nodes: peers, an upstream station, and the fleet.

Nothing below this package imports it. Layers and jobs see `layers.peers.Peers`, and a source sees
`sources.source.Station`. `api.other_nodes` supplies both, and loads this package at the first use.

A job copies from a peer through `layer_peers`, `job_copy`, `peer`, `client` and `frames`, in that
order. At the other end, `batch_answer` writes the frames.
"""
