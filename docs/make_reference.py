"""Write reference.md from the docstrings of the public names. Run it with `make docs`."""

import dataclasses
import inspect
import textwrap
from importlib import import_module
from pathlib import Path

PACKAGE = "lightning_econformal"
MODULES = [
    PACKAGE,
    *(f"{PACKAGE}.{name}" for name in ("metrics", "functional", "gate", "models", "data")),
]
PAGE = Path(__file__).with_name("reference.md")
HOOKS = ("on_", "setup", "teardown", "state_", "load_state_dict")


def signature(name, value):
    """Without annotations, which differ from one Python to the next."""
    own = inspect.signature(value)
    parameters = [
        p.replace(annotation=p.empty) for p in own.parameters.values() if p.name != "self"
    ]
    text = f"{name}{own.replace(parameters=parameters, return_annotation=own.empty)}"
    return "```text\n" + textwrap.fill(text, 96, subsequent_indent="    ") + "\n```"


def docstring(value):
    """Its sections keep their layout in a block of their own."""
    paragraphs = inspect.cleandoc(value.__doc__ or "").split("\n\n")
    if dataclasses.is_dataclass(value) and paragraphs[0].startswith(f"{value.__name__}("):
        return []
    return [f"```text\n{text}\n```" if "\n    " in text else text for text in paragraphs if text]


def members(kind):
    for name, member in vars(kind).items():
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        if inspect.isfunction(function) and function.__doc__ and not name.startswith(("_", *HOOKS)):
            yield f"#### `{kind.__name__}.{name}`"
            if not isinstance(member, property):
                yield signature(name, getattr(kind, name))
            yield from docstring(function)


def entries(module):
    for name in module.__all__:
        value = getattr(module, name)
        yield f"### `{name}`"
        if not callable(value):
            yield f"```text\n{textwrap.fill(repr(value), 96)}\n```"
        elif value.__name__ != name:
            yield f"This is another name for `{value.__name__}`."
        else:
            if not (inspect.isclass(value) and issubclass(value, Exception)):
                yield signature(name, value)
            yield from docstring(value)
            yield from members(value) if inspect.isclass(value) else ()


def reference():
    blocks = ["# API reference", "`make docs` writes this page from the docstrings."]
    for name in MODULES:
        blocks += [f"## `{name}`", *entries(import_module(name))]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
