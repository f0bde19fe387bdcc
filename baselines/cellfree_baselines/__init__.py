"""Reference schedulers for cellfree-gym."""
