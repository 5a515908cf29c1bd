"""The routes and tracks of receivers, plotters and map programs."""
