"""The one description of an experiment's network, episode and task."""

import difflib
import math
import numbers
import re
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, Self, get_args

import numpy as np
import pydantic
from pydantic import BeforeValidator, Field

from cellfree_gym.base import limits
from cellfree_gym.files.layouts import open_layout
from cellfree_gym.layout import AnyLayout, Layout, check_size, members

OBJECTIVE_ALPHAS = {"sum_rate": 0.0, "proportional_fair": 1.0, "max_min": math.inf}
CONTROLS = ("schedule", "rate", "power", "cluster", "sleep")
_Objective = Literal["sum_rate", "proportional_fair", "max_min", "admission", "on_time"]
_LINK_STEP_M = 0.1
"""A hundredth of the distance over which shadowing changes."""


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number, not True or False")
    return value


_Int = Annotated[int, BeforeValidator(_not_a_flag)]
_Float = Annotated[float, BeforeValidator(_not_a_flag)]


class Config(pydantic.BaseModel):
    """The settings of an env, frozen and validated. Each field is also a keyword of `gym.make`.

    A bad value or an unknown field raises `ValueError`. docs/environment.md explains the fields.
    """

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, arbitrary_types_allowed=True
    )

    checks: ClassVar[list[Callable[["Config"], None]]] = []
    """The refusals of the layers above, which extensions/__init__.py enters."""

    # The network
    num_ues: _Int = Field(default=100, ge=1, le=limits.MAX_UES)
    num_rus: _Int = Field(default=12, ge=1, le=limits.MAX_RUS)
    num_antennas: _Int = Field(default=8, ge=1, le=limits.MAX_ANTENNAS)
    area_side_m: _Float = Field(default=50.0, ge=0.01, le=1e6)
    ru_placement: Literal["grid", "random"] = "grid"
    layout: AnyLayout | None = None

    # Propagation
    pathloss_model: Literal["umi", "uma", "indoor", "microcell"] = "umi"
    shadowing: bool = True
    carrier_ghz: _Float = Field(default=3.7, ge=0.5, le=100)
    bandwidth_hz: _Float = Field(default=10e6, ge=1e3, le=1e11)
    noise_dbm_per_hz: _Float = Field(default=-174.0, ge=-220, le=-80)
    ru_height_m: _Float | None = Field(default=None, ge=0, le=1e4)
    ue_height_m: _Float = Field(default=1.5, ge=0, le=1e4)
    tx_power_dbm: _Float | None = Field(default=None, ge=-200, le=100)
    angular_spread_rad: _Float = Field(default=math.pi / 8, ge=0, le=2 * math.pi)

    # One slot
    max_active: _Int = Field(default=40, ge=1, le=10**9)
    pilot_length: _Int = Field(default=20, ge=1, le=10**6)
    coherence_symbols: _Int = Field(default=200, ge=2, le=10**9)
    pilot_choice: Literal["least_contaminated", "least_used", "first_free"] = "least_contaminated"
    max_cluster_size: _Int = Field(default=10, ge=1, le=limits.MAX_RUS)
    snr_threshold: _Float = Field(default=1.0, ge=0)
    rate_memory: _Int = Field(default=100, ge=1, le=10**6)

    # Other radio models. docs/tasks/textbook.md and downlink.md explain them.
    radio_model: Literal["paper", "textbook"] = "paper"
    angular_std_rad: _Float = Field(default=math.radians(15), ge=0, le=math.pi)
    service: Literal["outage", "ergodic"] = "outage"
    pilots_at_full_power: bool = False
    direction: Literal["uplink", "downlink"] = "uplink"
    ru_power_dbm: _Float | None = Field(default=None, ge=-200, le=100)

    # The episode and the task
    warmup_slots: _Int = Field(default=500, ge=0, le=10**7)
    episode_slots: _Int = Field(default=1000, ge=1, le=10**12)
    objective: _Objective | float = "proportional_fair"
    reward: Literal["moving_average", "exact"] = "moving_average"
    reward_window_slots: _Int = Field(default=100, ge=1, le=10**9)
    action_mode: Literal["scores", "mask"] = "scores"
    observed_links: _Int = Field(default=10, ge=0, le=limits.MAX_RUS)
    backend: Literal["numba", "numpy"] = "numba"

    # Extensions, all off by default. docs/extensions.md and docs/tasks/ explain them.
    speed_mps: _Float | None = Field(default=None, ge=0, le=1000)
    mobility: Literal["static", "random_direction"] = "static"
    slot_seconds: _Float = Field(default=0.001, ge=1e-6, le=10)
    controls: tuple[str, ...] = ("schedule",)
    resource_blocks: _Int = Field(default=1, ge=1, le=1000)
    association: Literal["per_slot", "conflict_graph"] = "per_slot"
    association_period_slots: _Int | None = Field(default=None, ge=1, le=10**12)
    target_throughput: _Float = Field(default=0.6, gt=0, le=limits.MAX_RATE)
    offered_bps: _Float | None = Field(default=None, gt=0, le=1e15)
    packet_bits: _Int = Field(default=100_000, ge=1, le=10**12)
    deadline_slots: _Int = Field(default=50, ge=1, le=10**6)
    burst_slots: _Int | None = Field(default=None, ge=1, le=10**12)
    power_cost: _Float = Field(default=0.0, ge=0, le=1e6)
    link_cost: _Float = Field(default=0.0, ge=0, le=1e6)

    def __init__(self, /, **fields: Any) -> None:
        _check_names(fields)
        fields = {k: v.item() if isinstance(v, np.generic) else v for k, v in fields.items()}
        try:
            super().__init__(**_with_layout(fields))
        except pydantic.ValidationError as error:
            raise ValueError("; ".join(map(_describe, error.errors()))) from None

    def replace(self, **changes: Any) -> "Config":
        """A validated copy with some fields changed. A new layout brings its own sizes."""
        kept = {name: getattr(self, name) for name in self.model_fields_set}
        if changes.get("layout") is not None:
            layout = changes["layout"] = _open_layout(kept | changes)
            kept = {k: v for k, v in kept.items() if k not in _sizes_of(layout)}
        return Config(**kept | changes)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Fields that a pickle lacks take their defaults. Saved SB3 models hold such pickles."""
        defaults = {name: field.default for name, field in Config.model_fields.items()}
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})

    @property
    def alpha(self) -> float:
        """The objective as the α of α-fairness: 0 is the sum rate, 1 proportional, inf max-min.

        It is 1 for "admission" and "on_time", which are not of that family.
        """
        objective = self.objective
        return OBJECTIVE_ALPHAS.get(objective, 1.0) if isinstance(objective, str) else objective

    @property
    def data_share(self) -> float:
        """1 − τp/T, the share of a slot that the pilots leave for data."""
        return 1 - self.pilot_length / self.coherence_symbols

    @property
    def link_period_slots(self) -> int | None:
        """Walking UEs get new links after every so many slots. None if they stand."""
        if self.mobility == "static" or not self.speed_mps:
            return None
        return max(1, int(min(_LINK_STEP_M / self.speed_mps / self.slot_seconds + 1e-6, 1e18)))

    @pydantic.field_validator("controls", mode="before")
    @classmethod
    def _check_controls(cls, value: object) -> object:
        names = re.findall(r"\w+", value) if isinstance(value, str) else value
        if isinstance(names, list | tuple | set | frozenset):
            known = tuple(name for name in CONTROLS if name in names)
            if len(known) == len(names) and "schedule" in known:
                return known
        raise ValueError(f"must list 'schedule', and may add {', '.join(map(repr, CONTROLS[1:]))}")

    @pydantic.field_validator("objective", mode="before")
    @classmethod
    def _check_objective(cls, value: object) -> object:
        if isinstance(value, str) and value in get_args(_Objective):
            return value
        if isinstance(value, str | numbers.Real) and not isinstance(value, bool):
            try:
                if 0 <= float(value) < math.inf:
                    return float(value)
            except (ValueError, OverflowError):
                pass
        names = ", ".join(map(repr, get_args(_Objective)))
        raise ValueError(f"must be {names} or a finite number α ≥ 0")

    @pydantic.model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.pilot_length >= self.coherence_symbols:
            raise ValueError(
                f"pilot_length={self.pilot_length} leaves no room for data: it must be below "
                f"coherence_symbols={self.coherence_symbols}"
            )
        check_size(self.num_rus, self.num_ues)
        gains = [member for member in members(self.layout) if isinstance(member, Layout)]
        if self.tx_power_dbm is not None and any(g.tx_power_dbm is None for g in gains):
            raise ValueError(
                f"tx_power_dbm={self.tx_power_dbm:g} cannot apply: the layout's snr_db already "
                "includes a transmit power, and does not say which. Leave tx_power_dbm out, or "
                "set it to None if the task has one"
            )
        if self.action_mode == "mask" and len(self.controls) > 1:
            raise ValueError(
                f"action_mode='mask' cannot hold controls={self.controls}: use action_mode='scores'"
            )
        for check in self.checks:
            check(self)
        return self


def merged_config(config: Config | None, fields: dict[str, Any]) -> Config:
    """What the keywords `config=` and `**fields` of a public function mean together."""
    if config is None:
        return Config(**fields)
    if not isinstance(config, Config):
        raise ValueError(f"config must be a cellfree_gym.Config, not {type(config).__name__}")
    return config.replace(**fields) if fields else config


def _check_names(fields: dict[str, Any]) -> None:
    known = list(Config.model_fields)
    for name in fields:
        if name not in known:
            close = difflib.get_close_matches(name.lower(), known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"the fields are {', '.join(known)}"
            if name in ("task", "env_id"):
                hint = "a task's id goes into env="
            raise ValueError(f"unknown config field {name!r}: {hint}")


def _open_layout(fields: dict[str, Any]) -> AnyLayout:
    if isinstance(layout := fields["layout"], AnyLayout):
        return layout
    return open_layout(layout, tx_power_dbm=fields.get("tx_power_dbm"))


def _sizes_of(layout: AnyLayout) -> dict[str, int]:
    sizes = {"num_rus": layout.num_rus, "num_ues": layout.num_ues}
    return {name: size for name, size in sizes.items() if size is not None}


def _with_layout(fields: dict[str, Any]) -> dict[str, Any]:
    """Read the layout if it is a path, and let it set the sizes."""
    if fields.get("layout") is None:
        return fields
    layout = _open_layout(fields)
    sizes = _sizes_of(layout)
    for name, size in sizes.items():
        if fields.get(name, size) not in (size, str(size)):
            raise ValueError(
                f"{name}={fields[name]!r}, but the layout has {size}: leave {name} out, "
                "or check that the layout's axes are (RU, UE)"
            )
    return fields | sizes | {"layout": layout}


def _describe(problem: Any) -> str:
    rule = str(problem["msg"]).removeprefix("Value error, ").replace("Input should", "must")
    return f"{problem['loc'][0]}={problem['input']!r:.60}: {rule}" if problem["loc"] else rule
