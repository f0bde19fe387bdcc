"""What a scheduler and the network tell each other."""
