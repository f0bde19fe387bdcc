"""Sleeping RUs: a value for each RU asks for a sleep state. Power costs."""

from typing import Annotated, ClassVar

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats, Ints
from cellfree_gym.extensions.sleep.states import (
    AWAKE,
    DEEP,
    LIGHT,
    RuStates,
    charge_power,
    draw_power,
    draw_power_in_numpy,
    follow_requests,
    follow_requests_in_numpy,
    transition_slots,
)
from cellfree_gym.interface.extension import Extension, Metric, NodeCost, Panel, Sums
from cellfree_gym.interface.observation import observation_rows
from cellfree_gym.interface.rows import Block, Column
from cellfree_gym.interface.view import BaseView
from cellfree_gym.kernel.compiler import Record, stage
from cellfree_gym.kernel.slot import Compiled, EpisodeState, Phase
from cellfree_gym.kernel.state import Service

_SWITCH = "'sleep' in controls"
_COLUMNS = tuple(map(Column, ["ru_state", "ru_waking", "ru_transition_slots", "ru_served_ues"]))
_HISTORY_SLOTS = 200


class PowerHistory(Record):
    shares: Annotated[Floats, "slot"]
    """A ring of the RUs' mean power in the latest slots, for pictures."""


class PowerCost(Extension):
    """The info's `ru_power`, the metric `power_share` and its cost."""

    def is_on(self) -> bool:
        return "sleep" in self.config.controls or self.config.power_cost > 0

    def info_keys(self) -> tuple[str, ...]:
        return ("ru_power",)

    def node_costs(self) -> list[NodeCost]:
        return [NodeCost("ru_power", "ru", self.config.power_cost)]

    def attach(self, episode: EpisodeState) -> None:
        episode.info["ru_power"] = rus = RuStates(self.config)
        draw = episode.on_back_end(draw_power, draw_power_in_numpy, rus, episode.radio)
        self._history = PowerHistory(slot=_HISTORY_SLOTS)
        note = Compiled(_note_power, self._history, rus, episode.service)
        episode.stages[Phase.TRACK] += [draw, note]
        episode.reward_terms["power"] = Compiled(charge_power, rus, episode.service)

    def panels(self, episode: EpisodeState) -> list[Panel]:
        slots = episode.service.slots.item()
        shares = np.roll(self._history.shares, -slots)
        mean = shares.sum() / min(max(slots, 1), _HISTORY_SLOTS)
        # The first slot of a deep sleep draws up to nine times the full power.
        return [
            Panel(shares.clip(max=1), "Power share", [f"Now {shares[-1]:.2f}, mean {mean:.2f}"])
        ]

    def metrics(self) -> dict[str, Metric]:
        return {"power_share": Metric("Power share", table="Costs", of=_power_share)}

    def costs(self) -> dict[str, float]:
        return {"power_share": self.config.power_cost}


class Sleep(Extension):
    """The control "sleep". It works on the states that `PowerCost` has made."""

    looks: ClassVar = {"sleep-threshold": ("Sleep threshold", "#3f007d", (0, (6, 1, 2, 1)), "8")}

    def is_on(self) -> bool:
        return "sleep" in self.config.controls

    def description(self) -> str:
        return "RUs that can sleep"

    def action_blocks(self) -> list[Block]:
        return [Block((Column("sleep", -1),), per="ru")]

    def observation_blocks(self) -> list[Block]:
        return [Block(_COLUMNS, per="ru")]

    def attach(self, episode: EpisodeState) -> None:
        rus = episode.info["ru_power"]
        assert isinstance(rus, RuStates)
        self._rus = rus
        rus.column = observation_rows(self.config).places["ru_state"]
        records = rus, episode.service, episode.radio
        follow = episode.on_back_end(follow_requests, follow_requests_in_numpy, *records)
        episode.stages[Phase.PREPARE].append(follow)
        episode.stages[Phase.OBSERVE].append(Compiled(_observe_rus, rus, episode.service))

    def ru_states(self) -> dict[str, Bools]:
        state = self._rus.state
        return {"RU in light sleep": state == LIGHT, "RU in deep sleep": state == DEEP}


class SleepView(BaseView):
    __slots__ = ()

    @property
    def ru_state(self) -> Ints:
        """With sleep, for each RU: 0 awake, 1 light sleep or 2 deep sleep, transitions included."""
        return self._index("ru_state", DEEP, _SWITCH)

    @property
    def ru_waking(self) -> Bools:
        """With sleep: whether the RU is on its way out of that state."""
        return self._column("ru_waking", _SWITCH) > 0

    @property
    def ru_transition_slots(self) -> Ints:
        """With sleep: the slots left of falling asleep or waking, in which it takes no request."""
        return self._index("ru_transition_slots", transition_slots(self._config)[DEEP], _SWITCH)

    @property
    def ru_served_ues(self) -> Ints:
        """With sleep: the number of UEs that the RU served in the last slot."""
        places = min(self._config.max_active, self._config.num_ues)
        return self._index("ru_served_ues", places, _SWITCH)

    @property
    def ru_available(self) -> Bools:
        """With sleep: whether the RU can serve in the coming slot, if asked to be awake."""
        return self.ru_state <= AWAKE


def _power_share(sums: Sums) -> float:
    return float(sums.mean("ru_power").mean())


@stage
def _note_power(history: PowerHistory, rus: RuStates, service: Service) -> None:
    summed = 0.0
    for ru in range(len(rus.ru_power)):
        summed += rus.ru_power[ru]
    history.shares[(service.slots[0] - 1) % _HISTORY_SLOTS] = summed / len(rus.ru_power)


@stage
def _observe_rus(rus: RuStates, service: Service) -> None:
    """Write the RUs' columns. One that has finished waking shows as awake."""
    for ru in range(len(rus.state)):
        row, left = service.ru_observation[ru, rus.column :], rus.slots_left[ru]
        has_woken = rus.is_waking[ru] and left == 0
        row[0] = AWAKE if has_woken else rus.state[ru] / DEEP
        row[1] = rus.is_waking[ru] and not has_woken
        row[2] = left / rus.transition_slots[DEEP]
        row[3] = rus.served_ues[ru] / service.max_active
