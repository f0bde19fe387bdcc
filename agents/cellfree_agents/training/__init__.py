"""What `cellfree-gym train` does for every agent. It needs the `train` extra."""
