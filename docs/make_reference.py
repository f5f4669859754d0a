"""Write reference.md from the docstrings of the public names. Run it with `make docs`."""

import inspect
from importlib import import_module
from pathlib import Path

PACKAGE = "lightning_econformal"
MODULES = [
    PACKAGE,
    *(f"{PACKAGE}.{name}" for name in ("metrics", "functional", "gate", "models", "data")),
]
PAGE = Path(__file__).with_name("reference.md")
HOOKS = ("on_", "setup", "teardown", "state_", "load_state_dict")
OPENING = (
    "This page says what each public name is for, and links to its source. Call `help` on a name "
    "to see its arguments, shapes and an example."
)
WITH_METHODS = ("Calibration", "OnlinePredictor", "AnytimePredictor")
WITH_ARGUMENTS = ("EConformalCallback", "calibrate", "OnlinePredictor", "ConformalModel")
FOR_THE_PACKAGE = ("fill_in", "to_state", "from_state", "restore", "replay_in_full")


def summary(value):
    """The first paragraph of its docstring."""
    return " ".join(inspect.cleandoc(value.__doc__ or "").split("\n\n")[0].split())


def link(name, value):
    path = Path(*value.__module__.split(".")).with_suffix(".py").as_posix()
    return f"[`{name}`](../{path})"


def methods(kind):
    for name, member in vars(kind).items():
        function = getattr(member, "__func__", member)
        is_listed = not name.startswith(("_", *HOOKS)) and name not in FOR_THE_PACKAGE
        if inspect.isfunction(function) and function.__doc__ and is_listed:
            yield f"  - `{name}`: {summary(function)}"


def entries(module):
    for name in module.__all__:
        value = getattr(module, name)
        if not callable(value):
            yield f"- `{name}` is a constant."
        elif value.__name__ != name:
            yield f"- `{name}` is another name for `{value.__name__}`."
        else:
            yield f"- {link(name, value)}: {summary(value)}"
            yield from methods(value) if name in WITH_METHODS else ()


def arguments_of(name):
    docstring = inspect.cleandoc(getattr(import_module(PACKAGE), name).__doc__)
    arguments = docstring[docstring.index("Args:") : docstring.index("Example:")]
    return f"```text\n{arguments.strip()}\n```"


def reference():
    blocks = ["# API reference", OPENING]
    for name in MODULES:
        blocks += [f"## `{name}`", "\n".join(entries(import_module(name)))]
    for name in WITH_ARGUMENTS:
        blocks += [f"## The arguments of `{name}`", arguments_of(name)]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
