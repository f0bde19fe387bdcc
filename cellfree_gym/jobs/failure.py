"""An exception as text, which can cross processes and be shown in one line."""

import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from cellfree_gym.jobs.sources import is_users_file


@dataclass(frozen=True)
class Failure:
    """`message` has the exception and the last line of the user's own code that it passed."""

    message: str
    traceback: str = ""

    @classmethod
    def of(cls, error: BaseException) -> Self:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if is_users_file(f.filename)]
        place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
        text = " ".join(str(error).split())
        message = f"{type(error).__name__}{text and ': '}{text:.500}{place}"
        return cls(message, "".join(traceback.format_exception(error)))
