"""The missions of autopilots and drones, and the paths that are flown for them."""
