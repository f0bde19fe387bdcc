"""Gives an output folder to one run at a time."""

import errno
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from cellfree_gym.base.atomic import PARTIAL_PATTERN

LOCK_NAME = ".cellfree-gym.lock"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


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
