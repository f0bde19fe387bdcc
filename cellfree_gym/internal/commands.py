"""The options that all commands share."""

from cellfree_gym.cli.options import (
    ClusterOption,
    ConfigOption,
    EnvOption,
    JobsOption,
    LayoutOption,
    SetOption,
    build_config,
)

__all__ = [
    "ClusterOption",
    "ConfigOption",
    "EnvOption",
    "JobsOption",
    "LayoutOption",
    "SetOption",
    "build_config",
]
