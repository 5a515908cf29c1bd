"""How a request becomes an answer: transport, routing, access and errors."""
