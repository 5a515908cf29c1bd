"""The routes about the node itself: status, links, metrics and the page."""
