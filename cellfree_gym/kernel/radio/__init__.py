"""The stages from a schedule to each UE's mutual information."""
