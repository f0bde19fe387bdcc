"""The V and A_max that PFS and HFS take when none are given."""

from cellfree_gym import Config


def pfs_rule(config: Config) -> tuple[float, float]:
    return config.episode_slots / 100, 100.0


def hfs_rule(config: Config) -> tuple[float, float]:
    return 3.0 * config.num_ues * (config.episode_slots / 1000) ** 0.5, 2.0
