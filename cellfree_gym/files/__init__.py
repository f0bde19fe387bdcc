"""Reads and writes layouts and configs. No reader runs code from a file."""

from cellfree_gym.files.configs import config_from_dict as config_from_dict
from cellfree_gym.files.configs import config_to_dict as config_to_dict
from cellfree_gym.files.configs import load_config
from cellfree_gym.files.layouts import load_layout
from cellfree_gym.files.saved import save_layout

__all__ = ["load_config", "load_layout", "save_layout"]
