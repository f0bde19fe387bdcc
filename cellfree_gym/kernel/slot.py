"""The compiled slot, which the single env, the vector env and the start-up phase all call."""

from collections.abc import Callable
from typing import TypeAlias

from cellfree_gym.base.arrays import Ints
from cellfree_gym.kernel.compiler import Entry, entry
from cellfree_gym.kernel.fetch import fetch_ahead
from cellfree_gym.kernel.radio.association import (
    choose_leaders,
    grow_clusters,
    is_narrow,
)
from cellfree_gym.kernel.radio.doppler import advance_time, filter_knots, has_past
from cellfree_gym.kernel.radio.draws import draw_normals
from cellfree_gym.kernel.radio.lasting import pilots_last
from cellfree_gym.kernel.radio.narrow import receive_narrow
from cellfree_gym.kernel.radio.runs import receive_by_runs
from cellfree_gym.kernel.radio.state import Radio
from cellfree_gym.kernel.radio.wide import combine_wide, estimate_wide
from cellfree_gym.kernel.service.controls import apply_controls
from cellfree_gym.kernel.service.feedback import (
    observe,
    observe_past,
    observe_queues,
    track_past,
    track_service,
)
from cellfree_gym.kernel.service.queues import run_queues
from cellfree_gym.kernel.service.rate_memory import remember, serve
from cellfree_gym.kernel.service.reward import fair_reward, task_reward
from cellfree_gym.kernel.service.selection import choose_ues, choose_without_conflicts
from cellfree_gym.kernel.service.state import FAIR, Service

# The parts of a slot, in their order, as bits.
CHOOSE, ASSOCIATE, RECEIVE, SERVE, QUEUE, TRACK, REMEMBER, OBSERVE = (1 << n for n in range(8))
START_UP_SLOT = CHOOSE | ASSOCIATE | RECEIVE | REMEMBER
WHOLE_SLOT = START_UP_SLOT | SERVE | QUEUE | TRACK | OBSERVE

Runner: TypeAlias = Entry[Callable[..., None]]
_radio_at, _service_at = Radio.at, Service.at


def _runner(general: bool, purpose: str) -> Runner:
    """`general` is a constant to the compiler, so the paper's slot compiles no other stages."""

    @entry("void(int64[:, ::1], int64, int64)", purpose)
    def run_slots(addresses: Ints, parts: int, slots: int) -> None:
        """Run some parts of a slot, `slots` times, for each row's `Radio` and `Service`."""
        for index in range(len(addresses)):
            radio, service = _radio_at(addresses[index, 0]), _service_at(addresses[index, 1])
            for _ in range(slots):
                if parts & CHOOSE:
                    if general and pilots_last(radio):
                        choose_without_conflicts(service, radio)
                    else:
                        choose_ues(service, radio)
                    if len(addresses) > 1 or len(radio.edges):
                        fetch_ahead(radio, service)
                    if general:
                        apply_controls(service, radio)
                if parts & ASSOCIATE and not pilots_last(radio):
                    choose_leaders(radio)
                    grow_clusters(radio)
                if parts & RECEIVE:
                    if general and has_past(radio):
                        advance_time(radio)
                    for block in range(radio.blocks):
                        draw_normals(radio)
                        if general and has_past(radio):
                            filter_knots(radio, block)
                        if general and not is_narrow(radio):
                            estimate_wide(radio)
                            combine_wide(radio)
                        elif general and len(radio.edges):
                            receive_by_runs(radio)
                        else:
                            receive_narrow(radio)
                if parts & SERVE:
                    serve(service, radio)
                if general and parts & QUEUE and service.queue_column:
                    run_queues(service)
                if parts & TRACK:
                    track_service(service)
                if parts & REMEMBER:
                    remember(service, radio)
                    if general and service.past_column:
                        track_past(service, radio)
                if parts & OBSERVE:
                    if general and service.past_column:
                        observe_past(service)
                    if general and service.queue_column:
                        observe_queues(service)
                    observe(service)
                    if general and service.objective != FAIR:
                        task_reward(service)
                    else:
                        fair_reward(service)

    return run_slots


PAPER = _runner(False, "the simulator")
GENERAL = _runner(True, "the simulator for other sizes and tasks")


def runner_for(radio: Radio, service: Service) -> Runner:
    columns = service.action_width > 1 or service.past_column or service.queue_column
    extended = columns or service.objective != FAIR or len(radio.lasting_pilot)
    return PAPER if len(radio.pair_last) and not extended else GENERAL
