"""For schedulers that predict interference from the observed links."""

from cellfree_gym.interface.neighbourhood import LINKS, Neighbourhood, find_neighbourhood
from cellfree_gym.interface.nulling import estimate_nulling

__all__ = ["LINKS", "Neighbourhood", "estimate_nulling", "find_neighbourhood"]
