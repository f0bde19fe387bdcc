"""The one compiled entry, which the single env, the vector env and the start-up phase all call."""

from cellfree_gym.base.arrays import Ints
from cellfree_gym.kernel.compiler import entry
from cellfree_gym.kernel.radio.association import choose_leaders, grow_clusters, is_narrow
from cellfree_gym.kernel.radio.draws import draw_normals
from cellfree_gym.kernel.radio.narrow import combine_narrow, estimate_narrow
from cellfree_gym.kernel.radio.state import Radio
from cellfree_gym.kernel.radio.wide import combine_wide, estimate_wide
from cellfree_gym.kernel.service.feedback import observe, reward, track_service
from cellfree_gym.kernel.service.rate_memory import remember, serve
from cellfree_gym.kernel.service.selection import choose_ues
from cellfree_gym.kernel.service.state import Service

# The parts of a slot, in their order, as bits.
CHOOSE, ASSOCIATE, DRAW, ESTIMATE, COMBINE, SERVE, REMEMBER, OBSERVE = (1 << n for n in range(8))
PHYSICAL_LAYER = ASSOCIATE | DRAW | ESTIMATE | COMBINE
START_UP_SLOT = CHOOSE | PHYSICAL_LAYER | REMEMBER
WHOLE_SLOT = START_UP_SLOT | SERVE | OBSERVE

_radio_at, _service_at = Radio.at, Service.at


@entry("void(int64[:, ::1], int64, int64)", "the simulator")
def run_slots(addresses: Ints, parts: int, slots: int) -> None:
    """Run some parts of a slot, `slots` times, for each row's `Radio` and `Service`."""
    for index in range(len(addresses)):
        radio, service = _radio_at(addresses[index, 0]), _service_at(addresses[index, 1])
        for _ in range(slots):
            if parts & CHOOSE:
                choose_ues(service, radio)
            if parts & ASSOCIATE:
                choose_leaders(radio)
                grow_clusters(radio)
            if parts & DRAW:
                draw_normals(radio)
            if parts & ESTIMATE:
                estimate_narrow(radio) if is_narrow(radio) else estimate_wide(radio)
            if parts & COMBINE:
                combine_narrow(radio) if is_narrow(radio) else combine_wide(radio)
            if parts & SERVE:
                serve(service, radio)
                track_service(service)
            if parts & REMEMBER:
                remember(service, radio)
            if parts & OBSERVE:
                observe(service)
                reward(service)
