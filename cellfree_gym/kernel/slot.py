"""The compiled slot, which the single env, the vector env and the start-up phase all call."""

from collections.abc import Callable
from typing import TypeAlias

from cellfree_gym.kernel.compiler import Entry, entry
from cellfree_gym.kernel.radio.association import (
    choose_leaders,
    grow_clusters,
    is_narrow,
)
from cellfree_gym.kernel.radio.doppler import advance_time, filter_knots, has_past
from cellfree_gym.kernel.radio.draws import draw_normals
from cellfree_gym.kernel.radio.lasting import pilots_last
from cellfree_gym.kernel.radio.narrow import receive_narrow
from cellfree_gym.kernel.radio.state import Radio, SingleRadio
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
_service_at, _radio_at, _single_at = Service.at, Radio.at, SingleRadio.at


def _runner(general: bool, single: bool, purpose: str) -> Runner:
    """The two flags are constants to the compiler, so a build holds no stage that it never runs."""

    @entry("void(int64, int64, int64, int64)", purpose)
    def run_slots(radio_address: int, service_address: int, parts: int, slots: int) -> None:
        """Run some parts of a slot, `slots` times."""
        radio = _single_at(radio_address) if single else _radio_at(radio_address)
        service = _service_at(service_address)
        for _ in range(slots):
            if parts & CHOOSE:
                if general and pilots_last(radio):
                    choose_without_conflicts(service, radio)
                else:
                    choose_ues(service, radio)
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
                    if not single and not is_narrow(radio):
                        estimate_wide(radio)
                        combine_wide(radio)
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


PAPER = _runner(False, True, "the simulator")
EXTENDED = _runner(True, True, "the simulator for other tasks")
GENERAL = _runner(True, False, "the simulator for strong links and wide supports")


def runner_for(radio: Radio, service: Service) -> Runner:
    columns = service.action_width > 1 or service.past_column or service.queue_column
    extended = columns or service.objective != FAIR or len(radio.lasting_pilot)
    return (EXTENDED if extended else PAPER) if isinstance(radio, SingleRadio) else GENERAL
