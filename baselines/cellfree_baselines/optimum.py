"""The true optimum of `CellFreeUL-Small-v0`, and each policy's distance from it.

    python -m cellfree_baselines.optimum [POLICY]...

The fading is new in each slot, so a slot's expected service depends only on its set and its rates.
No scheduler can do better than the best mix of sets, each sent at its UEs' best rates.
"""

import itertools
import math
from typing import Annotated, Any

import numpy as np
import typer
from scipy import optimize

from cellfree_gym import TUNING_SEEDS, Config, Simulator, evaluate
from cellfree_gym.base.arrays import Floats
from cellfree_gym.cli.options import SetOption, build_config
from cellfree_gym.interface.metrics import fair_mean

TASK = "CellFreeUL-Small-v0"
_MOST_SETS = 1000


def best_service(config: Config, slots: int) -> Floats:
    """(set, UE): the most that each member can expect, max r·P(I > r) less the pilots' share."""
    simulator = Simulator(config)
    simulator.reset(TUNING_SEEDS[0])
    sizes = range(1, min(config.max_active, config.num_ues) + 1)
    if sum(math.comb(config.num_ues, size) for size in sizes) > _MOST_SETS:
        raise ValueError(f"the network has more than {_MOST_SETS:,} sets of UEs")
    service = []
    for size in sizes:
        for members in itertools.combinations(range(config.num_ues), size):
            scores = np.isin(np.arange(config.num_ues), members)
            samples = np.sort([simulator.step(scores).mutual_information for _ in range(slots)], 0)
            success = np.arange(slots, 0, -1)[:, None] / slots
            service.append(config.data_share * (samples * success).max(axis=0))
    return np.array(service)[:, simulator.covered]


def best_mix(service: Floats, alpha: float) -> Floats:
    """The UEs' throughputs under the shares of time that maximise the α-fair mean.

    Throughputs are linear in the shares and the mean is concave, so a local maximum is global.
    """
    sets, ues = service.shape
    found: Any
    if alpha == math.inf:  # The largest t that every UE reaches.
        below = np.column_stack([-service.T, np.ones(ues)])
        whole = [[1.0] * sets + [0.0]]
        found = optimize.linprog([0.0] * sets + [-1.0], below, np.zeros(ues), whole, [1.0])
    else:
        found = optimize.minimize(
            lambda shares, *_: -fair_mean(shares @ service, alpha),
            [1 / sets] * sets,
            method="SLSQP",
            bounds=[(0.0, 1.0)] * sets,
            constraints={"type": "eq", "fun": lambda shares, *_: shares.sum() - 1},
            tol=1e-10,
            options={"maxiter": 1000},
        )
    if not found.success:
        raise ArithmeticError(f"no optimum was found: {found.message}")
    return np.asarray(found.x[:sets] @ service)


def main(
    policies: Annotated[list[str] | None, typer.Argument(help="As for compare.")] = None,
    settings: SetOption = None,
    slots: Annotated[int, typer.Option(min=1, help="Samples of each set.")] = 50_000,
    episodes: Annotated[int, typer.Option(min=2)] = 50,
) -> None:
    config = build_config(settings, None, None, env=TASK)
    if config.speed_mps is not None or config.offered_bps or config.objective == "admission":
        raise typer.BadParameter("the bound needs new fading in each slot, and an α-fair objective")
    best = fair_mean(best_mix(best_service(config, slots), config.alpha), config.alpha)
    print(
        f"| Policy | Objective | Below the optimum |\n|---|---|---|\n| the optimum | {best:.3f} | |"
    )
    chosen = policies or [
        "random",
        "round-robin",
        "pfs",
        "hfs",
        "greedy",
        "per-ue",
        "ppo",
        "planner",
    ]
    results = evaluate(chosen, range(episodes), config=config, tune=True, jobs=None)
    for name in results.names:
        mean, margin = results.estimate(name)
        below = f"{100 * (1 - mean / best):.1f} ± {100 * margin / best:.1f}%"
        print(f"| `{name}` | {mean:.3f} | {below} |")


if __name__ == "__main__":
    typer.run(main)
