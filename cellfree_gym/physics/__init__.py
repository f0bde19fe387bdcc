"""The slot in plain NumPy: the code to read for the physics, and to subclass for your own."""

from cellfree_gym.physics.textbook import Textbook
from cellfree_gym.physics.uplink import Uplink

__all__ = ["Textbook", "Uplink"]
