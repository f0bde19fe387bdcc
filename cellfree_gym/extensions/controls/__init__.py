"""Rate and power control: two more columns in each UE's row of the action."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cellfree_gym.interface.action import action_column
from cellfree_gym.interface.extension import Extension, Metric, Stored, extensions_of
from cellfree_gym.interface.metrics import episode_metrics, headline_metric
from cellfree_gym.interface.rows import Block, Column
from cellfree_gym.kernel.compiler import (
    Record,
    short_loops,
    stage,
)
from cellfree_gym.kernel.slot import EpisodeState, Phase
from cellfree_gym.kernel.state import DATA, DOWNLINK_WEIGHT, PILOT_AND_DATA, Radio, Service

RATE_RANGE = 4.0
"""A value a in the column "rate" multiplies the allocated rate by this to the power a."""
POWER_RANGE_DB = 20.0
"""A value a < 0 in the column "power" lowers the power by |a| times this."""

_LOG_RATE_RANGE, _LOG_POWER_RANGE = math.log(RATE_RANGE), POWER_RANGE_DB / 10 * math.log(10)


class ControlColumns(Record):
    """Places in a UE's row, or 0 for a control that is off."""

    rate: int
    power: int
    power_use: int
    """The row of the radio's `power` that the control sets."""


class RateAndPower(Extension):
    def is_on(self) -> bool:
        return bool(self._controls())

    def description(self) -> str:
        return f"control of {' and '.join(self._controls())}"

    def action_blocks(self) -> list[Block]:
        return [Block(tuple(Column(name, -1) for name in self._controls()))]

    def attach(self, episode: EpisodeState) -> None:
        columns = ControlColumns()
        columns.rate = action_column(self.config, "rate")
        columns.power = action_column(self.config, "power")
        columns.power_use = self._power_use()
        records = columns, episode.service, episode.radio
        apply = episode.on_back_end(apply_controls, _apply_in_numpy, *records)
        episode.stages[Phase.SELECT].append(apply)

    def metrics(self) -> dict[str, Metric]:
        """A ceiling exists where rates are chosen, and UEs have all the data that slots carry."""
        is_full = all(extension.has_full_buffers for extension in extensions_of(self.config))
        ceiling = Metric("genie-aided", "bit/s/Hz", title="Ceiling", is_bound=True)
        return {"ceiling": ceiling} if is_full and "rate" in self.config.controls else {}

    def measure(self, episode: Stored) -> dict[str, float]:
        """The ceiling is the headline metric at the genie-aided rates, each the slot's own I."""
        if not (self.metrics() and len(episode["ergodic_throughputs"])):
            return {}
        aided = {
            **episode,
            "throughputs": episode["ergodic_throughputs"],
            "ergodic_throughputs": [],
        }
        return {"ceiling": episode_metrics(aided, self.config)[headline_metric(self.config)]}

    def notes(self, episodes: Mapping[str, Sequence[Stored]]) -> Iterator[str]:
        if self.metrics():
            yield (
                "A ceiling is what that policy's sets would carry if each rate were the slot's "
                "mutual information, which no scheduler knows in advance."
            )

    def _power_use(self) -> int:
        if self.config.direction == "downlink":
            return DOWNLINK_WEIGHT
        return DATA if self.config.pilots_at_full_power else PILOT_AND_DATA

    def _controls(self) -> list[str]:
        return [name for name in ("rate", "power") if name in self.config.controls]


def _apply_in_numpy(columns: ControlColumns, service: Service, radio: Radio) -> None:
    values = service.ue_action.clip(-1, 1)
    if columns.rate:
        service.rate_factor = np.exp(_LOG_RATE_RANGE * values[:, columns.rate])
    if columns.power:
        lowered = values[:, columns.power].clip(max=0)
        radio.power[columns.power_use] = np.exp(_LOG_POWER_RANGE * lowered)


@stage
def apply_controls(columns: ControlColumns, service: Service, radio: Radio) -> None:
    """Set `rate_factor` to 4^a, and the active UEs' `power` to 20·min(a, 0) dB, for a within ±1."""
    short_loops()
    if columns.rate:
        for ue in range(len(service.rate_factor)):
            value = min(max(service.ue_action[ue, columns.rate], -1.0), 1.0)
            service.rate_factor[ue] = math.exp(_LOG_RATE_RANGE * value)
    if columns.power:
        for index in range(radio.num_active):
            ue = radio.order[index]
            value = min(max(service.ue_action[ue, columns.power], -1.0), 0.0)
            radio.power[columns.power_use, ue] = math.exp(_LOG_POWER_RANGE * value)
