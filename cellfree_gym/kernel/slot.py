"""The compiled slot, which the single env, the vector env and the start-up phase all call."""

from collections.abc import Callable
from typing import TypeAlias

from cellfree_gym.base.arrays import Ints
from cellfree_gym.kernel.compiler import Entry, entry
from cellfree_gym.kernel.radio.association import (
    choose_leaders,
    grow_clusters,
    is_narrow,
    pilots_last,
    scale_power,
)
from cellfree_gym.kernel.radio.doppler import advance_time, filter_knots, has_past
from cellfree_gym.kernel.radio.draws import draw_normals
from cellfree_gym.kernel.radio.narrow import combine_narrow, estimate_narrow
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


def _runner(extended: bool, purpose: str) -> Runner:
    """`extended` is a constant to the compiler, so the paper's slot holds none of those stages."""

    @entry("void(int64[:, ::1], int64, int64)", purpose)
    def run_slots(addresses: Ints, parts: int, slots: int) -> None:
        """Run some parts of a slot, `slots` times, for each row's `Radio` and `Service`."""
        for index in range(len(addresses)):
            radio, service = _radio_at(addresses[index, 0]), _service_at(addresses[index, 1])
            for _ in range(slots):
                if parts & CHOOSE:
                    if extended and pilots_last(radio):
                        choose_without_conflicts(service, radio)
                    else:
                        choose_ues(service, radio)
                    if extended:
                        apply_controls(service, radio)
                if parts & ASSOCIATE:
                    if not pilots_last(radio):
                        choose_leaders(radio)
                        grow_clusters(radio)
                    if extended and service.power_column:
                        scale_power(radio)
                if parts & RECEIVE:
                    if extended and has_past(radio):
                        advance_time(radio)
                    for block in range(radio.blocks):
                        draw_normals(radio)
                        if extended and has_past(radio):
                            filter_knots(radio, block)
                        estimate_narrow(radio) if is_narrow(radio) else estimate_wide(radio)
                        combine_narrow(radio) if is_narrow(radio) else combine_wide(radio)
                if parts & SERVE:
                    serve(service, radio)
                if extended and parts & QUEUE and service.queue_column:
                    run_queues(service)
                if parts & TRACK:
                    track_service(service)
                if parts & REMEMBER:
                    remember(service, radio)
                    if extended and service.past_column:
                        track_past(service, radio)
                if parts & OBSERVE:
                    if extended and service.past_column:
                        observe_past(service)
                    if extended and service.queue_column:
                        observe_queues(service)
                    observe(service)
                    if extended and service.objective != FAIR:
                        task_reward(service)
                    else:
                        fair_reward(service)

    return run_slots


PAPER = _runner(False, "the simulator")
EXTENDED = _runner(True, "the simulator with its extensions")


def needs_extensions(radio: Radio, service: Service) -> bool:
    columns = service.action_width > 1 or service.past_column or service.queue_column
    return bool(columns or service.objective != FAIR or len(radio.lasting_pilot))
