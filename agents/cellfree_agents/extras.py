"""Says what to install when the `train` extra is missing."""

from importlib.util import find_spec

_MODULES = ("torch", "stable_baselines3")


def require_train_extra(purpose: str, *more_modules: str) -> None:
    missing = [name for name in (*_MODULES, *more_modules) if find_spec(name) is None]
    if missing:
        raise ImportError(
            f"{purpose} needs {', '.join(missing)}: in the project's folder, "
            'run pip install ".[train]"'
        )
