"""Runs a model or a function as it was trained, behind the same wrappers."""

from typing import Any, TypeAlias

import gymnasium as gym

Env: TypeAlias = gym.Env[Any, Any]
