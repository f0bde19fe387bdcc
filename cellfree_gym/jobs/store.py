"""An output folder: its lock, its JSON documents, and the finished runs of its experiment.

Reading these files never runs code.
"""

import errno
import hashlib
import json
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from cellfree_gym.base.atomic import PARTIAL_PATTERN, atomic_write
from cellfree_gym.base.digests import SIMULATOR_DIGEST
from cellfree_gym.base.text import unique_keys

_EXPERIMENT, _RUN = "cellfree-gym-experiment", "cellfree-gym-run"
_CODE = "the simulator's code"
LOCK_NAME = ".cellfree-gym.lock"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
MAX_BYTES = 512 * 2**20


class Store:
    """Claims a folder for an experiment, or refuses it with `ValueError`.

    Args:
        folder: which the caller holds `locked` for as long as it writes there.
        facts: JSON values that define the experiment. A folder's experiment may grow, by a new
            fact or by more members in a fact that is a list, but not change or shrink.
        outputs: the files that the caller writes into the folder.
        overwrite: take over another experiment's folder, and delete its `outputs`. Its runs stay
            and are reused only where they are this experiment's too, as a run's name is a digest
            of all that went into it.
    """

    def __init__(
        self,
        folder: Path,
        facts: Mapping[str, Any],
        *,
        outputs: Iterable[str] = (),
        overwrite: bool = False,
    ) -> None:
        self.folder = folder
        self._manifest = folder / "experiment.json"
        self._facts = json.loads(json.dumps({**facts, _CODE: SIMULATOR_DIGEST}))
        present = [folder / name for name in outputs if (folder / name).exists()]
        if conflict := self._conflict(present):
            if not overwrite:
                raise ValueError(
                    f"{folder} holds another experiment: {conflict}. "
                    "Choose another folder, or replace it with --overwrite (overwrite=True)"
                )
            for path in present:
                path.unlink()
        (folder / "runs").mkdir(parents=True, exist_ok=True)
        self._write_manifest()

    def load(self, key: str) -> dict[str, Any] | None:
        """The run's result, or None if it is missing or damaged and so has to be done."""
        try:
            document = read_document(self._path(key), _RUN)
        except NewerFormatError:
            raise
        except (FileNotFoundError, ValueError):
            return None
        result = document.get("result")
        is_sound = isinstance(result, dict) and document.get("check") == _check(key, result)
        return result if is_sound else None

    def save(self, key: str, result: dict[str, Any]) -> None:
        document = {"format": _RUN, "version": 1, "check": _check(key, result), "result": result}
        with atomic_write(self._path(key)) as file:
            file.write(json.dumps(document).encode())

    def forget(self, fact: str) -> None:
        """Let a fact change freely, as nothing in the folder rests on it."""
        del self._facts[fact]
        self._write_manifest()

    def release_if_empty(self) -> None:
        """Free the folder for any experiment, if this one has finished nothing."""
        with suppress(OSError):
            (self.folder / "runs").rmdir()
            self._manifest.unlink()

    def _path(self, key: str) -> Path:
        return self.folder / "runs" / f"{key}.json"

    def _write_manifest(self) -> None:
        write_document(self._manifest, _EXPERIMENT, {"facts": self._facts})

    def _conflict(self, outputs: list[Path]) -> str | None:
        if not self._manifest.exists():
            return f"it has a {outputs[0].name} of other origin" if outputs else None
        try:
            facts = read_document(self._manifest, _EXPERIMENT).get("facts")
        except ValueError as error:
            return str(error)
        if not isinstance(facts, dict):
            return f"{self._manifest.name} is damaged"
        # The code before the rest, since another release digests policies and layouts otherwise.
        names = [name for name in ("command", _CODE, *facts) if name in facts]
        return next(filter(None, (_change(name, facts[name], self._facts) for name in names)), None)


def _check(key: str, result: object) -> str:
    """Shows a run that was edited, damaged or renamed."""
    return hashlib.sha256(json.dumps([key, result]).encode()).hexdigest()[:16]


def _change(name: str, old: Any, facts: dict[str, Any]) -> str | None:
    if name not in facts:
        return f"it has {name}, which this one lacks"
    new = facts[name]
    if isinstance(old, list) and isinstance(new, list):
        kept = set(map(repr, old)) <= set(map(repr, new))
        return None if kept else f"it has {name} that this one lacks"
    if old == new:
        return None
    is_digest = isinstance(old, str) and len(old) >= 16 and old.isalnum()
    return f"{name} has changed" if is_digest else f"{name} is {old!r} there and {new!r} here"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and hold it, or raise `ValueError` if another run does.

    The system frees the lock of a process that is killed. The next run then clears away the
    partial files that it left.
    """
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, but the output needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    file = folder.absolute() / LOCK_NAME  # A policy may change the current folder.
    lock = FileLock(file, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(
            f"{folder} is in use by another run: wait until it ends, or choose another folder"
        ) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        warnings.warn(f"{folder} cannot be locked here: start no second run in it", stacklevel=3)
    try:
        for pattern in (PARTIAL_PATTERN, f"runs/{PARTIAL_PATTERN}") if lock.is_locked else ():
            for partial in folder.glob(pattern):
                partial.unlink()
        yield
    finally:
        # First, or it could by then be the next run's. On Windows, filelock deletes it.
        with suppress(OSError):
            if os.name == "posix":
                file.unlink()
        lock.release()


class NewerFormatError(ValueError):
    """A file from a later release."""


def write_document(path: Path, kind: str, content: dict[str, Any], version: int = 1) -> None:
    """Write strict ASCII JSON, one line for each top-level key."""
    document = {"format": kind, "version": version, **content}
    lines = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
    data = ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    _check_size(path, len(data))
    with atomic_write(path) as file:
        file.write(data)


def read_document(path: Path, kind: str, newest: int = 1) -> dict[str, Any]:
    """The content of a file of this kind, without its format and version."""
    size = path.stat().st_size
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    _check_size(path, size)
    try:
        document = json.loads(path.read_bytes(), object_pairs_hook=unique_keys)
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not text in UTF-8, UTF-16 or UTF-32") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(document, dict) or document.pop("format", None) != kind:
        raise ValueError(f'{path} does not say "format": "{kind}"')
    version = document.pop("version", None)
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} has no valid format version")
    if version > newest:
        raise NewerFormatError(
            f"{path} has format version {version}, but this release reads up to {newest}: "
            "upgrade cellfree-gym"
        )
    return document


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} takes {size / 2**20:,.0f} MiB, but the limit is {MAX_BYTES // 2**20} MiB"
        )
