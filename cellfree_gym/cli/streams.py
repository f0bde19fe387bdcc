"""Lets a command print anything in any encoding, such as a Windows pipe's legacy code page."""

import codecs
import io
import sys

_HANDLER = "cellfree_gym.plain"
_PLAIN = {"±": "+/-", "×": "x", "−": "-", "–": "-", "’": "'", "µ": "u", "ö": "oe", "²": "^2"}
_PLAIN |= {"≥": ">=", "≤": "<=", "∞": "inf", "α": "alpha", "τ": "tau", "·": "*"}


def make_output_safe() -> None:
    """Print our own signs in ASCII where the encoding lacks them, and others as escapes."""
    codecs.register_error(_HANDLER, _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    signs = error.object[error.start : error.end]
    return "".join(_PLAIN.get(sign, ascii(sign)[1:-1]) for sign in signs), error.end
