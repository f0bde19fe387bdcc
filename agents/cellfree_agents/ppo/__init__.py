"""The `ppo` scheduler: a graph network over the UEs that share beams. See docs/training.md."""
