"""The folder of one training run: which run it is, and its last checkpoint."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any

import torch

from cellfree_agents import weights
from cellfree_agents.familiarity import describe_config
from cellfree_agents.loading import MODEL_NAME, RUN_FORMAT, RUN_NAME
from cellfree_gym import Config
from cellfree_gym.base.atomic import atomic_write
from cellfree_gym.jobs.store import read_document, write_document

CHECKPOINT_VERSION = 1
CHECKPOINT, CURVE, TENSORBOARD = "checkpoint.pt", "curve", "tensorboard"
_OUTPUTS = (
    *(CHECKPOINT, weights.FILE_NAME, MODEL_NAME),
    *(f"{CURVE}.{suffix}" for suffix in ("csv", "png", "pdf")),
    f"{TENSORBOARD}/events.out.tfevents.*",
)
_SAFE_TORCH = "2.10"
"""Before it, loading with `weights_only` could be made to run code."""
_WAY_OUT = "Choose another folder, or start anew with --overwrite"


class RunFolder:
    """Claims a `locked` folder for the run that `facts` define, or raises `ValueError`."""

    def __init__(self, path: Path, facts: dict[str, Any], *, overwrite: bool) -> None:
        self.path = path
        self._facts = json.loads(json.dumps(facts))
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
    """A fact or a config field that is newer than the stored run had its default there."""
    old, new = {"discount": None} | stored, wanted | wanted["config"]
    old.pop("env", None)  # The config holds all that the id stands for.
    if isinstance(old.get("config"), dict):
        old |= json.loads(json.dumps(describe_config(Config()))) | old.pop("config")
    for name, value in old.items():
        if value != new.get(name):
            return f"{name} is {value!r:.60} there and {new.get(name)!r:.60} here"
    return None
