"""Learned schedulers for cellfree-gym."""
