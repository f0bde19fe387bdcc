"""The one compiled entry, which the single env, the vector env and the start-up phase all call."""

from cellfree_gym.base.arrays import Ints
from cellfree_gym.kernel.compiler import entry
from cellfree_gym.kernel.radio.association import choose_leaders, grow_clusters, is_narrow
from cellfree_gym.kernel.radio.draws import draw_normals
from cellfree_gym.kernel.radio.narrow import combine_narrow, estimate_narrow
from cellfree_gym.kernel.radio.wide import combine_wide, estimate_wide
from cellfree_gym.kernel.service.feedback import observe, reward, track_service
from cellfree_gym.kernel.service.rate_memory import remember, serve
from cellfree_gym.kernel.service.selection import choose_ues
from cellfree_gym.kernel.state import State

# The parts of a slot, in their order, as bits.
CHOOSE, ASSOCIATE, DRAW, ESTIMATE, COMBINE, SERVE, REMEMBER, OBSERVE = (1 << n for n in range(8))
PHYSICAL_LAYER = ASSOCIATE | DRAW | ESTIMATE | COMBINE
START_UP_SLOT = CHOOSE | PHYSICAL_LAYER | REMEMBER
WHOLE_SLOT = START_UP_SLOT | SERVE | OBSERVE

_state_at = State.at


@entry("void(int64[::1], int64, int64)", "the simulator")
def run_slots(addresses: Ints, parts: int, slots: int) -> None:
    """Run the given parts of a slot, `slots` times, for the `State` at each address."""
    for index in range(len(addresses)):
        state = _state_at(addresses[index])
        for _ in range(slots):
            if parts & CHOOSE:
                choose_ues(state)
            if parts & ASSOCIATE:
                choose_leaders(state)
                grow_clusters(state)
            if parts & DRAW:
                draw_normals(state)
            if parts & ESTIMATE:
                estimate_narrow(state) if is_narrow(state) else estimate_wide(state)
            if parts & COMBINE:
                combine_narrow(state) if is_narrow(state) else combine_wide(state)
            if parts & SERVE:
                serve(state)
                track_service(state)
            if parts & REMEMBER:
                remember(state)
            if parts & OBSERVE:
                observe(state)
                reward(state)
