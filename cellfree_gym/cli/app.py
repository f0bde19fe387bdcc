"""Finds the commands, runs one, and turns bad input into a short message."""

import codecs
import gc
import io
import os
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import EntryPoint, entry_points, version
from typing import Annotated

import typer

_GROUP = "cellfree_gym.commands"
_BUILT_IN = ("compare", "render", "bench")
_EXTRAS = {
    "torch": "train",
    "stable_baselines3": "train",
    "tensorboard": "train",
    "dask": "cluster",
    "distributed": "cluster",
}
_INTERRUPTED = 130
_NO_MEMORY = re.compile(
    "can't allocate memory|not enough memory|out of memory|bad_alloc|can't start new thread"
)
"""Torch and Python's threads say it with a `RuntimeError`."""
_HANDLER = "cellfree_gym.plain"
_PLAIN = {"±": "+/-", "×": "x", "−": "-", "–": "-", "’": "'", "µ": "u", "ö": "oe", "²": "^2"}
_PLAIN |= {"≥": ">=", "≤": "<=", "∞": "inf", "α": "alpha", "τ": "tau", "·": "*"}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return its exit code."""
    if arguments is None:
        gc.freeze()  # Or Python searches our imports for garbage, above all as it ends.
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    _make_output_safe()
    try:
        code = _run(arguments)
    except (KeyboardInterrupt, typer.Abort):
        code = _INTERRUPTED
    except Exception as error:
        message = _explain(error)
        if message is None or os.environ.get("CELLFREE_GYM_TRACEBACK"):
            raise
        print(f"error: {message}", file=sys.stderr)
        return int(getattr(error, "exit_code", 1))
    if code == _INTERRUPTED:
        print("Interrupted.", file=sys.stderr)
    return code if isinstance(code, int) else 0


def _run(arguments: list[str]) -> object:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return _app(arguments[0])(arguments, prog_name="cellfree-gym", standalone_mode=False)
    except typer.Abort as abort:
        # Typer takes any `EOFError` for Ctrl-D at a prompt, but it may come from a cut file.
        if isinstance(abort.__cause__, EOFError):
            raise abort.__cause__ from None
        raise


def _app(first_word: str) -> typer.Typer:
    """The app, with only the command that is asked for, so that it starts fast."""
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    commands = {n: EntryPoint(n, f"cellfree_gym.cli.commands:{n}", _GROUP) for n in _BUILT_IN}
    for entry in entry_points(group=_GROUP):
        commands.setdefault(entry.name, entry)
    if first_word in commands:
        app.command(first_word)(commands[first_word].load())
    elif first_word != "--version":
        for name, entry in commands.items():
            app.command(name)(_load_command(entry))
    return app


def _load_command(entry: EntryPoint) -> Callable[..., object]:
    """The command, or one that says why it is broken, so that the others are still listed."""
    try:
        command: Callable[..., object] = entry.load()
    except Exception as error:

        def command() -> None:
            entry.load()

        command.__doc__ = f"Not available: {error}"
    return command


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"cellfree-gym {version('cellfree-gym')}")
        raise typer.Exit


def _root(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Scheduling and power control in cell-free massive MIMO."""


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _explain(error: Exception) -> str | None:
    """What to tell the user, or None for a fault in the program, which keeps its traceback."""
    if hasattr(error, "format_message"):  # Usage errors, whose class depends on typer's version.
        return str(error.format_message())
    if isinstance(error, ImportError):
        extra = _EXTRAS.get((error.name or "").partition(".")[0])
        if extra and "pip install" not in str(error):
            return f'{error}. In the cellfree-gym checkout, run: pip install ".[{extra}]"'
        return str(error)
    if isinstance(error, OSError):
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        return "\n".join([cause, *getattr(error, "__notes__", [])])
    if isinstance(error, MemoryError):
        return f"out of memory. {error}".strip()
    if isinstance(error, RuntimeError) and _NO_MEMORY.search(str(error)):
        return "out of memory: free some, or try a smaller network"
    return str(error) if isinstance(error, ValueError) or _is_our_refusal(error) else None


def _is_our_refusal(error: Exception) -> bool:
    """Whether it is a plain `RuntimeError` that one of our packages raised itself."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return type(error) is RuntimeError and frame.f_globals.get("__name__", "").startswith(
        "cellfree_"
    )


def _make_output_safe() -> None:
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
