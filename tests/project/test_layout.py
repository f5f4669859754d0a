"""The folders tell the design: imports point one way, and released names stay."""

import ast
import graphlib
import importlib
import json

import pytest

from lightning_econformal._scoring.settings import TASKS
from tests.conftest import ROOT

PACKAGE = ROOT / "lightning_econformal"
LAYERS = [
    {"cli", "__main__"},
    {"experiments"},
    {"models", "data"},
    {"callbacks"},
    {"_capture", "_evaluation", "_saved_outputs"},
    {"gate"},
    {"report"},
    {"metrics"},
    {"_distributed"},
    {"serving", "_online", "_onnx"},
    {"calibration", "anytime", "drift"},
    {"_thresholds"},
    {"_storage"},
    {"functional"},
    {"_inputs", "_claims"},
    {"_errors"},
]
DEPTH = {name: index for index, layer in enumerate(LAYERS) for name in layer}
TREES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        file.read_text("utf-8")
    )
    for file in PACKAGE.rglob("*.py")
}
RELEASED = json.loads((ROOT / "tests" / "fixtures" / "released_names.json").read_text())


def imports_of(module):
    """Those inside functions and for type checkers too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in inner)


def room(module):
    return module.split(".")[1]


def test_imports_point_one_way():
    for module in set(TREES) - {PACKAGE.name}:
        for other in imports_of(module):
            if other in TREES:
                assert DEPTH[room(other)] >= DEPTH[room(module)], f"{module} imports {other}"
            if other.partition(".")[0] == "lightning":
                assert DEPTH[room(module)] <= DEPTH["callbacks"], f"{module} imports Lightning"


def test_no_files_import_each_other_in_a_ring():
    graph = {module: set(imports_of(module)) & set(TREES) for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_capture_knows_no_conformal_prediction():
    own = [module for module in TREES if module.startswith(f"{PACKAGE.name}._capture")]
    rooms = {room(other) for module in own for other in imports_of(module) if other in TREES}
    assert rooms == {"_capture", "_errors"}


def found_outside(homes, is_wanted):
    return [
        f"{module}: {ast.unparse(node)}"
        for module, tree in TREES.items()
        if not module.startswith(tuple(f"{PACKAGE.name}.{home}" for home in homes))
        for node in ast.walk(tree)
        if is_wanted(node)
    ]


def asks_which_task(node):
    if isinstance(node, ast.Attribute):
        return node.attr in ("regression", "multilabel")
    if isinstance(node, ast.Compare):
        return any(
            getattr(part, "value", None) in TASKS for part in ast.walk(node) if is_text(part)
        )
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
        kinds = ("ClassScores", "Residuals", "Classification", "MultiLabel", "Regression")
        return any(kind in ast.unparse(node.args[1]) for kind in kinds)
    return False


def is_text(node):
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def test_only_the_tasks_and_the_settings_ask_which_task_it_is():
    # `losses` looks at the module of a user's torchmetrics metric, which is no task of ours.
    # `upgrades` reads old files, whose tasks will never change.
    homes = ("functional._tasks", "functional.settings", "_capture.losses", "_storage.upgrades")
    homes += ("_thresholds.rule",)  # which cannot import the tasks, since they need torch
    assert found_outside(homes, asks_which_task) == []
    assert len(found_outside((), asks_which_task)) > 2


def asks_which_device(node):
    if not isinstance(node, ast.Attribute):
        return False
    return node.attr in ("is_cuda", "is_mps", "is_cpu") or ast.unparse(node).endswith("device.type")


def test_only_one_file_asks_which_device_it_is():
    """The stand-in accelerator answers there. `doctor` has to name the real device."""
    assert (
        found_outside(("functional.tensors", "cli.doctor", "cli._trial"), asks_which_device) == []
    )


def built_by_own_class(tree):
    """A `load` fills in the instance that it has just made."""
    loaders = (n for n in ast.walk(tree) if isinstance(n, ast.FunctionDef) and n.name == "load")
    return [node for loader in loaders for node in ast.walk(loader)]


def test_no_object_reaches_into_the_private_members_of_another():
    public_in_effect = {"_replace", "_asdict"}  # of named tuples
    reaches = [
        f"{module}: {ast.unparse(node)}"
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.endswith("__")
        and node.attr not in public_in_effect
        and ast.unparse(node.value) not in ("self", "cls", "super()")
        and node not in built_by_own_class(tree)
    ]
    assert reaches == []


@pytest.mark.parametrize("module", RELEASED)
def test_every_released_name_can_still_be_imported(module):
    imported = importlib.import_module(module)
    assert [name for name in RELEASED[module].split() if not hasattr(imported, name)] == []
