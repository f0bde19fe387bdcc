"""The one description of an experiment's network, episode and task."""

import difflib
import math
import numbers
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import BeforeValidator, Field

from cellfree_gym.base import limits
from cellfree_gym.layout import AnyLayout, Layout, check_size, members

OBJECTIVE_ALPHAS = {"sum_rate": 0.0, "proportional_fair": 1.0, "max_min": math.inf}
_BYTES_PER_ENV = 50_000


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number, not True or False")
    return value


_Int = Annotated[int, BeforeValidator(_not_a_flag)]
_Float = Annotated[float, BeforeValidator(_not_a_flag)]


class Config(pydantic.BaseModel):
    """Frozen and validated. Each field is also a keyword of `gym.make`.

    A bad value or an unknown field raises `ValueError`. docs/environment.md explains the fields.
    """

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, arbitrary_types_allowed=True
    )

    # The network
    num_ues: _Int = Field(default=100, ge=1, le=limits.MAX_UES)
    num_rus: _Int = Field(default=12, ge=1, le=limits.MAX_RUS)
    num_antennas: _Int = Field(default=8, ge=1, le=limits.MAX_ANTENNAS)
    area_side_m: _Float = Field(default=50.0, ge=0.01, le=1e6)
    layout: AnyLayout | None = None

    # Propagation
    pathloss_model: Literal["umi", "uma", "indoor"] = "umi"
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

    # The episode and the task
    warmup_slots: _Int = Field(default=500, ge=0, le=10**7)
    episode_slots: _Int = Field(default=1000, ge=1, le=10**12)
    objective: Literal["proportional_fair", "max_min", "sum_rate"] | float = "proportional_fair"
    reward_window_slots: _Int = Field(default=100, ge=1, le=10**9)
    action_mode: Literal["scores", "mask"] = "scores"
    observed_links: _Int = Field(default=10, ge=0, le=limits.MAX_RUS)
    backend: Literal["numba", "numpy"] = "numba"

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
        """The objective as the α of α-fairness: 0 is the sum rate, 1 proportional, inf max-min."""
        objective = self.objective
        return OBJECTIVE_ALPHAS[objective] if isinstance(objective, str) else objective

    @property
    def data_share(self) -> float:
        """1 − τp/T, the share of a slot that the pilots leave for data."""
        return 1 - self.pilot_length / self.coherence_symbols

    @pydantic.field_validator("objective", mode="before")
    @classmethod
    def _check_objective(cls, value: object) -> object:
        if isinstance(value, str) and value in OBJECTIVE_ALPHAS:
            return value
        if isinstance(value, str | numbers.Real) and not isinstance(value, bool):
            try:
                if 0 <= float(value) < math.inf:
                    return float(value)
            except (ValueError, OverflowError):
                pass
        names = ", ".join(map(repr, OBJECTIVE_ALPHAS))
        raise ValueError(f"must be {names} or a finite number α ≥ 0")

    @pydantic.model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.pilot_length >= self.coherence_symbols:
            raise ValueError(
                f"pilot_length={self.pilot_length} leaves no room for data: it must be below "
                f"coherence_symbols={self.coherence_symbols}"
            )
        check_size(self.num_rus, self.num_ues)
        check_memory(self)
        gains = [member for member in members(self.layout) if isinstance(member, Layout)]
        if self.tx_power_dbm is not None and any(g.tx_power_dbm is None for g in gains):
            raise ValueError(
                f"tx_power_dbm={self.tx_power_dbm:g} cannot apply: the layout's snr_db already "
                "includes a transmit power, and does not say which. Leave tx_power_dbm out"
            )
        return self


def merged_config(config: Config | None, fields: dict[str, Any]) -> Config:
    """What the keywords `config=` and `**fields` of a public function mean together."""
    if config is None:
        return Config(**fields)
    if not isinstance(config, Config):
        raise ValueError(f"config must be a cellfree_gym.Config, not {type(config).__name__}")
    return config.replace(**fields) if fields else config


def check_memory(config: Config, num_envs: int = 1) -> None:
    """Refuse simulators that together need more memory than the limit."""
    needs = _memory_needs(config)
    needed = num_envs * (sum(needs.values()) + _BYTES_PER_ENV)
    if needed > limits.MAX_WORKING_BYTES:
        subject = "this config needs" if num_envs == 1 else f"num_envs={num_envs} such envs need"
        raise ValueError(
            f"{subject} about {needed / 2**30:,.0f} GiB, but the limit is "
            f"{limits.MAX_WORKING_BYTES // 2**30} GiB; most of it grows with "
            f"{max(needs, key=needs.__getitem__)}"
        )


def _memory_needs(config: Config) -> dict[str, float]:
    """The bytes of a simulator's large arrays, by the fields that they grow with."""
    ues, rus, antennas = config.num_ues, config.num_rus, config.num_antennas
    active = min(config.max_active, ues)
    beams = 1 + antennas * config.angular_spread_rad / (2 * math.pi)
    cluster = min(config.max_cluster_size, rus)
    few_pilots = config.backend == "numba"
    pilots = min(config.pilot_length, active if few_pilots else math.inf) + 8
    needs = {
        "num_rus × num_ues": 100.0 * rus * ues,
        "num_ues × rate_memory": 8.0 * ues * config.rate_memory,
        "num_ues × observed_links": 100.0 * ues * config.observed_links,
        "num_rus × max_active × num_antennas × angular_spread_rad": 56.0 * rus * active * beams,
        "num_rus × num_antennas × pilot_length": 24.0 * rus * antennas * pilots,
        "max_cluster_size × max_active × num_antennas": 32.0 * cluster * active * antennas,
        "max_active × max_cluster_size²": 70.0 * (active + 8) * cluster**2,
    }
    if config.backend == "numpy":
        dense = active**2 + 4 * active * antennas + antennas**2
        needs["num_rus × (max_active + num_antennas)², with backend='numpy'"] = 64.0 * rus * dense
    return needs


def _check_names(fields: dict[str, Any]) -> None:
    known = list(Config.model_fields)
    for name in fields:
        if name not in known:
            close = difflib.get_close_matches(name.lower(), known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"the fields are {', '.join(known)}"
            raise ValueError(f"unknown config field {name!r}: {hint}")


def _open_layout(fields: dict[str, Any]) -> AnyLayout:
    if isinstance(layout := fields["layout"], AnyLayout):
        return layout
    from cellfree_gym.files.layouts import open_layout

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
