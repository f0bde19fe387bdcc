"""What every command shares: its encodings, and how it ends."""

import io
import sys

import pytest

from cellfree_gym.cli import commands, main


def run_as_bench(monkeypatch, command):
    monkeypatch.setattr(commands, "bench", command)
    return main(["bench"])


@pytest.mark.parametrize(
    ("encoding", "printed"),
    [
        ("ascii", r"1 +/- 2x 3 us \u0141"),
        ("cp932", r"1 ± 2× 3 us \u0141"),
        ("cp1251", r"1 ± 2x 3 µs \u0141"),
        ("utf-8", "1 ± 2× 3 µs Ł"),
    ],
)
def test_a_pipe_in_any_code_page_takes_all_output(monkeypatch, encoding, printed):
    pipe = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", pipe)
    assert run_as_bench(monkeypatch, lambda: print("1 ± 2× 3 µs Ł", flush=True)) == 0
    assert pipe.buffer.getvalue().decode(encoding).strip() == printed
    for command in ("compare", "paper", "train", "render"):
        assert main([command, "--help"]) == 0


def raising(error, module):
    scope = {"__name__": module, "error": error}
    exec("def command():\n    raise error", scope)
    return scope["command"]


@pytest.mark.parametrize(
    ("error", "code", "line"),
    [
        (KeyboardInterrupt(), 130, "Interrupted."),
        (RuntimeError("unset NUMBA_DISABLE_JIT"), 1, "error: unset NUMBA_DISABLE_JIT"),
        (MemoryError(), 1, "error: out of memory."),
        (OSError(28, "No space left", "a.pt"), 1, "error: a.pt: No space left"),
    ],
)
def test_an_expected_end_gets_one_line(monkeypatch, capsys, error, code, line):
    assert run_as_bench(monkeypatch, raising(error, "cellfree_gym.kernel")) == code
    assert capsys.readouterr().err == line + "\n"


@pytest.mark.parametrize("error", [EOFError("Ran out of input"), RuntimeError("a fault")])
def test_another_fault_keeps_its_traceback(monkeypatch, capsys, error):
    with pytest.raises(type(error)):
        run_as_bench(monkeypatch, raising(error, "a_library"))
    assert "Interrupted" not in capsys.readouterr().err
