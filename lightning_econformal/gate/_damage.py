"""Find the classes whose accuracy fell beyond chance, row by row where both models had the rows."""

from typing import NamedTuple

import numpy as np
from scipy import special

from lightning_econformal.gate import statistics
from lightning_econformal.gate._parts import Part, Tested
from lightning_econformal.gate.differences import Differences
from lightning_econformal.gate.evidence import Evidence
from lightning_econformal.gate.verdicts import Figures
from lightning_econformal.report._task_words import words_of

# Between the seeds of one network, a class has lost up to 15 points beyond chance. A pass names a
# loss over the first of these, and a loss over the second does not pass.
WORTH_NAMING, MOST_PAIRED_LOSS = 0.1, 0.25
# It is shared among the classes.
_LEVEL = 0.005


class Damage(NamedTuple):
    """A class's loss of accuracy, with the standard error of that loss."""

    figures: Figures
    loss: float
    error: float
    is_paired: bool

    def tested(self) -> Tested:
        """Return the test of the loss against the most that paired rows may show."""
        p_value = statistics.normal_p_value(self.loss - MOST_PAIRED_LOSS, self.error)
        return Tested(self.figures, p_value, is_far=self.loss > MOST_PAIRED_LOSS)


def damaged_classes(parts: list[Part], new: Evidence, differences: Differences) -> list[Damage]:
    """Return the classes that lost beyond chance, with the largest loss first."""
    counts = _changes_by_class(new, differences)
    quality = words_of(new.report).model_figure
    found = []
    for part in parts:
        now, then = part.fit
        if counts is None:
            loss, error = then.value - now.value, float(np.hypot(now.error, then.error))
            p_value = statistics.normal_p_value(part.loss_in_errors(is_accuracy=True), 1)
        else:
            rows, lost, gained = counts[:, part.index].tolist()
            if lost <= gained:
                continue
            loss = (lost - gained) / rows
            error = (((lost + gained + 1) / (rows + 1) - loss**2) / rows) ** 0.5
            # McNemar's exact test: with no change, a row is as likely to be gained as lost.
            p_value = float(special.bdtr(gained, lost + gained, 0.5))
        if p_value <= _LEVEL / len(parts):
            floor = max(then.value - MOST_PAIRED_LOSS, 0)
            figures = Figures(f"the {quality} of {part.name}", now.value, floor, then.value)
            figures = figures._replace(is_share=True, is_floor=True, rows=now.rows, part=part.index)
            found.append(Damage(figures, loss, error, counts is not None))
    return sorted(found, key=lambda damage: -damage.loss)


def _changes_by_class(new: Evidence, differences: Differences) -> np.typing.NDArray[np.intp] | None:
    """Return each class's paired rows, those that became wrong, and those that became right."""
    pairs = differences.pairs
    if pairs is None or new.sample_labels is None or new.positions > 1:
        return None
    labels, (now, then) = new.sample_labels[pairs["places"]], pairs["fit"]
    chosen = (labels, labels[now < then], labels[now > then])
    return np.stack([np.bincount(one, minlength=new.report.setup.num_classes) for one in chosen])
