"""Positions, pathloss and links: what an episode's network is."""
