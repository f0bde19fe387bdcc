"""Runs a trainer round by round, with its checkpoints, logs and evaluations."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from cellfree_agents.familiarity import describe_config
from cellfree_agents.training.agents import export, trainer_class
from cellfree_agents.training.curve import Curve
from cellfree_agents.training.folder import TENSORBOARD, RunFolder
from cellfree_agents.training.logs import Log
from cellfree_agents.training.trainer import Job, Progress, Trainer, draw_training_seed
from cellfree_agents.weights import Recipe
from cellfree_gym import Simulator
from cellfree_gym.jobs.store import locked
from cellfree_gym.jobs.tasks import progress_bar

_CHECKPOINT_INTERVAL_S = 5.0


@dataclass(frozen=True)
class Plan:
    """What the command adds to a trainer's `Job`."""

    agent: str
    command: str
    evaluations: int
    episodes: int
    env: str | None = None


def run_training(plan: Plan, job: Job, path: Path, *, overwrite: bool = False) -> None:
    """Train into the folder `path`, from its checkpoint if it has one."""
    facts = {"agent": plan.agent, "seed": job.seed, "steps": job.steps, "episodes": plan.episodes}
    facts |= {"discount": job.discount, "env": plan.env or "CellFreeUL-v0"}
    facts["config"] = describe_config(job.config)
    with _thread_limit(job.threads):
        # Before the folder is touched, so that a config that cannot be trained on loses nothing.
        Simulator(job.config).reset(draw_training_seed(_seed_round(job, 0)))
        trainer = trainer_class(plan.agent)(job)
        with locked(path):
            run = _Run(plan, trainer, RunFolder(path, facts, overwrite=overwrite))
            try:
                run.finish()
            except KeyboardInterrupt:
                print(f"The same command resumes from step {run.saved_steps:,}.", file=sys.stderr)
                raise
    print(f"{path}: trained for {run.steps:,} steps in {run.cpu_seconds:,.0f} CPU seconds.")


class _Run:
    def __init__(self, plan: Plan, trainer: Trainer, folder: RunFolder) -> None:
        self._plan, self._trainer, self._folder = plan, trainer, folder
        job = self._job = trainer.job
        self._curve = Curve(plan.agent, job.config, plan.episodes)
        self.steps = self.saved_steps = 0
        self.cpu_seconds = 0.0
        if checkpoint := folder.load_checkpoint():
            self._trainer.load_state_dict(checkpoint["trainer"])
            self._curve.points = checkpoint["curve"]
            self.steps = self.saved_steps = checkpoint["steps"]
            self.cpu_seconds = checkpoint["cpu_seconds"]
            print(f"Resuming at step {self.steps:,} of {job.steps:,}.", file=sys.stderr)

    def finish(self) -> None:
        if self.steps:  # A run that was cut off may have a checkpoint ahead of these files.
            self._export()
            if self._curve.points:
                self._curve.save(self._folder.path)
        log = Log(self._folder.path / TENSORBOARD, self.steps + 1)
        if self._evaluation_is_due():  # Cut off during this evaluation.
            self._checkpoint_and_evaluate(log, evaluate=True)
        with progress_bar(self._plan.agent, self._job.steps, self.steps, shown=True) as advance:
            saved_at = time.monotonic()
            while self.steps < self._job.steps:
                for steps, scalars in self._round():
                    advance("", steps)
                    log.add("train", scalars, self.steps)
                due = self._evaluation_is_due()
                late = time.monotonic() - saved_at > _CHECKPOINT_INTERVAL_S
                if due or late or self.steps >= self._job.steps:
                    self._checkpoint_and_evaluate(log, evaluate=due)
                    saved_at = time.monotonic()

    def _round(self) -> Iterator[Progress]:
        started, rng = time.process_time(), _seed_round(self._job, self.steps + 1)
        for progress in self._trainer.run_round(self.steps, rng):
            self.steps += progress.steps
            yield progress
        self.cpu_seconds += time.process_time() - started

    def _evaluation_is_due(self) -> bool:
        """Whether one of the evenly spaced marks lies between the last evaluation and now."""
        last = int(self._curve.points[-1]["steps"]) if self._curve.points else 0
        total, count = self._job.steps, self._plan.evaluations
        return min(last, total) * count // total < min(self.steps, total) * count // total

    def _checkpoint_and_evaluate(self, log: Log, *, evaluate: bool) -> None:
        self._save_checkpoint()
        policy = self._export()
        if evaluate:
            for group, scalars in self._curve.add(policy, self.steps, self.cpu_seconds).items():
                log.add(group, scalars, self.steps)
            self._save_checkpoint()
            self._curve.save(self._folder.path)
            print(self._curve.describe_last(), flush=True)

    def _save_checkpoint(self) -> None:
        progress = {"steps": self.steps, "cpu_seconds": self.cpu_seconds}
        state = {"trainer": self._trainer.state_dict(), "curve": self._curve.points}
        self._folder.save_checkpoint(progress | state)
        self.saved_steps = self.steps

    def _export(self) -> Any:
        recipe = Recipe(
            command=self._plan.command,
            seed=self._job.seed,
            steps=self.steps,
            cpu_seconds=round(self.cpu_seconds, 1),
            release=version("cellfree-gym"),
            config=describe_config(self._job.config),
        )
        return export(self._plan.agent, self._trainer, recipe, self._folder.path)


def _seed_round(job: Job, number: int) -> np.random.Generator:
    rng = np.random.default_rng([number, job.seed])
    torch.manual_seed(int(rng.integers(2**63)))
    return rng


@contextmanager
def _thread_limit(threads: int) -> Iterator[None]:
    before = torch.get_num_threads()
    with threadpool_limits(threads):
        torch.set_num_threads(threads)
        try:
            yield
        finally:
            torch.set_num_threads(before)
