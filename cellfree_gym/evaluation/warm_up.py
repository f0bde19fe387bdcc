"""Fills the compiler's cache before the episodes, so that each worker need not compile it all.

One worker compiles the simulator. The others show each policy a made-up observation meanwhile,
which makes them compile whatever they use.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.base.seeds import TUNING_SEEDS
from cellfree_gym.config import Config
from cellfree_gym.interface import observation
from cellfree_gym.jobs.parcel import Parcel
from cellfree_gym.jobs.workers import run_locally
from cellfree_gym.network.drop import draw_layout
from cellfree_gym.network.links import make_links
from cellfree_gym.simulator.episode import Episode


def warm_up(policies: Sequence[Parcel], config: Config, jobs: int | None) -> None:
    """Whatever goes wrong here is left for the episodes to report."""
    calls = [partial(_start_simulator, config)]
    with suppress(Exception):
        made_up = _made_up_observation(config)
        # The last ones first: the simple ones lead the list, and may wait for the simulator.
        calls += [partial(_rehearse, parcel, config, made_up) for parcel in reversed(policies)]
    list(run_locally(calls, jobs))


def _start_simulator(config: Config) -> str:
    with suppress(Exception):
        Episode(config.replace(warmup_slots=0), None, np.random.default_rng(TUNING_SEEDS[0]))
    return ""


def _rehearse(parcel: Parcel, config: Config, made_up: Floats32) -> str:
    with suppress(Exception, SystemExit):
        policy = parcel.open()
        policy.reset(config, TUNING_SEEDS[0])
        policy.act(made_up.copy())
    return ""


def _made_up_observation(config: Config) -> Floats32:
    layout = draw_layout(config, np.random.default_rng(TUNING_SEEDS[0]))
    links = make_links(layout, config)
    rows = np.zeros((config.num_ues, observation.row_width(config)), dtype=np.float32)
    observation.show_links(rows, layout, links, config)
    for name in ("expected_rate", "allocated_rate", "throughput", "covered"):
        rows[:, observation.row_of(config).places[name]] = links.covered
    return rows.ravel()
