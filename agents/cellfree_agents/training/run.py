"""Runs a trainer round by round, in a folder that holds its checkpoints, logs and evaluations."""

import io
import sys
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from cellfree_agents import weights
from cellfree_agents.distribution import describe_config, with_defaults
from cellfree_agents.loading import MODEL_NAME, RUN_FORMAT, RUN_NAME
from cellfree_agents.training.curve import CURVE, TENSORBOARD, Curve, EventLog
from cellfree_agents.training.dispatcher import DispatcherTrainer
from cellfree_agents.training.graph import GraphTrainer
from cellfree_agents.training.per_ue import PerUeTrainer
from cellfree_agents.training.planner import PlannerTrainer
from cellfree_agents.training.ppo import PPOTrainer
from cellfree_agents.training.stock import StockTrainer
from cellfree_agents.training.tracker import TrackerTrainer
from cellfree_agents.training.trainer import Job, Progress, Trainer, draw_training_seed
from cellfree_gym import Simulator
from cellfree_gym.base.atomic import atomic_write
from cellfree_gym.jobs.store import locked, read_document, write_document
from cellfree_gym.jobs.tasks import progress_bar

TRAINERS: dict[str, type[Trainer]] = {
    "per-ue": PerUeTrainer,
    "ppo": PPOTrainer,
    "planner": PlannerTrainer,
    "tracker": TrackerTrainer,
    "dispatcher": DispatcherTrainer,
    "graph": GraphTrainer,
    "mlp": StockTrainer,
}
_CHECKPOINT_INTERVAL_S = 5.0
CHECKPOINT, CHECKPOINT_VERSION = "checkpoint.pt", 1
_OUTPUTS = (
    *(CHECKPOINT, weights.FILE_NAME, MODEL_NAME),
    *(f"{CURVE}.{suffix}" for suffix in ("csv", "png", "pdf")),
    f"{TENSORBOARD}/events.out.tfevents.*",
)
_SAFE_TORCH = "2.10"
"""Before it, loading with `weights_only` could be made to run code."""
_WAY_OUT = "Choose another folder, or start anew with --overwrite"


@dataclass(frozen=True)
class RunPlan:
    """What the command adds to a trainer's `Job`."""

    agent: str
    command: str
    evaluations: int
    episodes: int
    env: str | None = None


def run_training(plan: RunPlan, job: Job, path: Path, *, overwrite: bool = False) -> None:
    """Train into the folder `path`, from its checkpoint if it has one."""
    facts = {"agent": plan.agent, "seed": job.seed, "steps": job.steps, "episodes": plan.episodes}
    facts |= {"discount": job.discount, "env": plan.env or "CellFreeUL-v0"}
    facts["config"] = describe_config(job.config)
    with _thread_limit(job.threads):
        # Before the folder is touched, so that a config that cannot be trained on loses nothing.
        Simulator(job.config).reset(draw_training_seed(_seed_round(job, 0)))
        trainer = TRAINERS[plan.agent](job)
        with locked(path):
            run = _Run(plan, trainer, RunFolder(path, facts, overwrite=overwrite))
            try:
                run.finish()
            except KeyboardInterrupt:
                print(f"The same command resumes from step {run.saved_steps:,}.", file=sys.stderr)
                raise
    print(f"{path}: trained for {run.steps:,} steps in {run.cpu_seconds:,.0f} CPU seconds.")


class _Run:
    def __init__(self, plan: RunPlan, trainer: Trainer, folder: "RunFolder") -> None:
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
        log = EventLog(self._folder.path / TENSORBOARD, self.steps + 1)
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

    def _checkpoint_and_evaluate(self, log: EventLog, *, evaluate: bool) -> None:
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
        recipe = weights.Recipe(
            command=self._plan.command,
            seed=self._job.seed,
            steps=self.steps,
            cpu_seconds=round(self.cpu_seconds, 1),
            release=version("cellfree-gym"),
            config=describe_config(self._job.config),
        )
        return self._trainer.export(self._plan.agent, recipe, self._folder.path)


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


class RunFolder:
    """Claims a `locked` folder for the run that `facts` define, or raises `ValueError`."""

    def __init__(self, path: Path, facts: dict[str, Any], *, overwrite: bool) -> None:
        self.path = path
        self._facts = facts
        outputs = [file for pattern in _OUTPUTS for file in path.glob(pattern)]
        if overwrite:
            for file in outputs:
                file.unlink()
        elif conflict := self._conflict(outputs):
            raise ValueError(f"{path} holds another run: {conflict}. {_WAY_OUT}")
        write_document(path / RUN_NAME, RUN_FORMAT, self._facts)

    def save_checkpoint(self, content: dict[str, Any]) -> None:
        stream = io.BytesIO()
        torch.save({"version": CHECKPOINT_VERSION, "run": self._facts, **content}, stream)
        with atomic_write(self.path / CHECKPOINT) as file:
            file.write(stream.getvalue())

    def load_checkpoint(self) -> dict[str, Any] | None:
        """The last checkpoint, if the run has begun. Only tensors and plain values are read."""
        file = self.path / CHECKPOINT
        if not file.exists():
            if any((self.path / name).exists() for name in (weights.FILE_NAME, MODEL_NAME)):
                raise ValueError(
                    f"{self.path} holds a trained agent, but no {file.name}. {_WAY_OUT}"
                )
            return None
        if torch.__version__ < _SAFE_TORCH:
            raise ValueError(
                f"{file} is not opened, as torch {torch.__version__} could run code from it: "
                f"upgrade torch to {_SAFE_TORCH} or later"
            )
        stream = io.BytesIO(file.read_bytes())
        try:
            if zipfile.ZipFile(stream).testzip() is not None:  # torch skips the checksums.
                raise zipfile.BadZipFile
            stream.seek(0)
            content: dict[str, Any] = torch.load(stream, weights_only=True)
            version, run = int(content["version"]), dict(content.get("run", {}))
        except MemoryError:
            raise
        except Exception:  # zipfile and torch raise many types on bad bytes.
            raise ValueError(f"{file} is damaged. {_WAY_OUT}") from None
        if version > CHECKPOINT_VERSION:
            raise ValueError(
                f"{file} has format version {version}, but this release reads up to "
                f"{CHECKPOINT_VERSION}: upgrade cellfree-gym"
            )
        if change := _first_change(run, self._facts):
            raise ValueError(f"{file} belongs to another run: {change}. {_WAY_OUT}")
        return content

    def _conflict(self, outputs: list[Path]) -> str | None:
        if not (self.path / RUN_NAME).exists():
            return f"it has a {outputs[0].name} of other origin" if outputs else None
        try:
            stored = read_document(self.path / RUN_NAME, RUN_FORMAT)
        except ValueError as error:
            return str(error)
        # A run that failed before it wrote anything has nothing to lose.
        begun = any(file.parent == self.path for file in outputs)
        return _first_change(stored, self._facts) if begun else None


def _first_change(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """Describe a difference. What is newer than the stored run had its default there."""
    old: dict[str, Any] = {"discount": None} | stored
    new = wanted | wanted["config"]
    old.pop("env", None)  # The config holds all that the id stands for.
    if isinstance(old.get("config"), dict):
        old |= with_defaults(old.pop("config"))
    for name, value in old.items():
        if value != new.get(name):
            return f"{name} is {value!r:.60} there and {new.get(name)!r:.60} here"
    return None
