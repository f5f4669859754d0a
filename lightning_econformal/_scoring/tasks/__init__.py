"""The table of tasks. A task says what outputs and targets mean, and what a set is."""

from lightning_econformal._scoring.tasks.base import Task
from lightning_econformal._scoring.tasks.classification import Classification
from lightning_econformal._scoring.tasks.multilabel import MultiLabel
from lightning_econformal._scoring.tasks.regression import Regression

TASKS_BY_NAME: dict[str, Task] = {
    "classification": Classification(),
    "multilabel": MultiLabel(),
    "regression": Regression(),
}
