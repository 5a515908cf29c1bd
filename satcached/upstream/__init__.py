"""Where tiles come from: the sources, the checking of what they send, and the link to them."""
