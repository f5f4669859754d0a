"""The table of tasks. A task says what outputs and targets mean, and what a set is."""

from lightning_econformal.functional._tasks.base import Task
from lightning_econformal.functional._tasks.classification import Classification
from lightning_econformal.functional._tasks.multilabel import MultiLabel
from lightning_econformal.functional._tasks.regression import Regression

TASKS_BY_NAME: dict[str, Task] = {
    "classification": Classification(),
    "multilabel": MultiLabel(),
    "regression": Regression(),
}
