"""The `cellfree-gym` command."""

from cellfree_gym.cli.app import main

__all__ = ["main"]
