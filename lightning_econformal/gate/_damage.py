"""Find the classes whose accuracy fell beyond chance, row by row where both models had the rows."""

import math
from typing import NamedTuple

from scipy import special

from lightning_econformal.gate._parts import Part, Tested
from lightning_econformal.gate._verdicts import Figures
from lightning_econformal.report import _statistics
from lightning_econformal.report._fields import Results
from lightning_econformal.report._text.task_words import words_of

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
        p_value = _statistics.normal_p_value(self.loss - MOST_PAIRED_LOSS, self.error)
        return Tested(self.figures, p_value, is_far=self.loss > MOST_PAIRED_LOSS)


def damaged_classes(parts: list[Part], report: Results) -> list[Damage]:
    """Return the classes that lost beyond chance, with the largest loss first."""
    quality = words_of(report).model_figure
    found = []
    for part in parts:
        now, then = part.fit
        loss = then.value - now.value
        if loss <= 0:
            continue
        if part.changes is None:
            test = part.loss(is_accuracy=True)
            error, p_value = test[1], _statistics.student_p_value(*test)
        else:
            lost, gained = part.changes
            error = math.sqrt(max((lost + gained + 1) / (now.rows + 1) - loss**2, 0) / now.rows)
            # McNemar's exact test: with no change, a row is as likely to be gained as lost.
            p_value = float(special.bdtr(gained, lost + gained, 0.5))
        if p_value <= _LEVEL / len(parts):
            floor = max(then.value - MOST_PAIRED_LOSS, 0)
            figures = Figures(f"the {quality} of {part.name}", now.value, floor, then.value)
            figures = figures._replace(
                is_share=True, is_floor=True, rows=part.rows, part=part.index
            )
            is_paired = part.changes is not None or part.blocks is not None
            found.append(Damage(figures, loss, error, is_paired))
    return sorted(found, key=lambda damage: -damage.loss)
