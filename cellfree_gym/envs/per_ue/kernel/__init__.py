"""What is worked out for the agents in every slot, compiled."""
