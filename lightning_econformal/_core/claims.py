"""What a calibration may claim. It loads no torch, so reports and services read it too."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from lightning_econformal._core.errors import InputError
from lightning_econformal._core.methods import method_named

GUARANTEED, APPROXIMATE, VOID = "guaranteed", "approximate", "void"


class Reason(NamedTuple):
    """Why a proof does not apply as it stands.

    Attributes:
        cause: completes "Nothing is guaranteed, as ..." or "... is only approximate, as ...".
        voids: whether nothing at all is left of the guarantee.
        spares_ranks: whether the methods that rank the scores keep their guarantee.
    """

    cause: str
    voids: bool = False
    spares_ranks: bool = False


# Files store these names, so a name is never changed or dropped.
REASONS = {
    "failed": Reason("the outputs could not be evaluated", voids=True),
    "training_rows": Reason(
        "the model was trained on the calibration rows, or some of them", voids=True
    ),
    "sorted_rows": Reason("the validation was cut short on rows sorted by class", voids=True),
    "one_class": Reason("the validation was cut short, and saw only one class"),
    "resampled_rows": Reason("the calibration rows were reweighted or repeated"),
    "merged_groups": Reason("the group ids seem to start again in each batch"),
    "time_order": Reason("these rows are in time order, and a later period can differ"),
    "drift": Reason("the drift alarm fired: these rows differ from those that calibrated"),
    "chose_weights": Reason("the calibration rows may also have chosen the weights"),
    "unconfirmed": Reason("it is unconfirmed that the step was read correctly"),
    "positions": Reason("the positions of one sequence or image are not exchangeable"),
    "unpooled_votes": Reason(
        "the votes were not pooled, and annotators can differ", spares_ranks=True
    ),
    "shift_weights": Reason(
        "a shift is exact for true weights, and approximate for estimated ones"
    ),
}


@dataclass(frozen=True)
class Claim:
    """How firmly a calibration's coverage holds, and what it is the coverage of.

    The record is made with the calibration and stored with it. Reports, thresholds, ONNX files and
    the release check all read this one record.

    Attributes:
        about: what is covered. A "row" is held or missed. Of a sequence or an image, it is the
            share of its "positions", and of a "group" the mean over its rows. An online predictor
            covers a share of the rows over "time".
        within: which of "class", "column" and "stratum" have a guarantee each.
        holds_overall: whether it holds over all of those together too.
        reasons: the names of what weakens the guarantee. Without any, it is exact.
        standing: "guaranteed", "approximate" or "void". It follows from the reasons.

    Examples:
        >>> from lightning_econformal import calibrate
        >>> calibrate([[2.0, -1.0]] * 20, [0] * 20).claim.standing
        'guaranteed'
    """

    about: str
    within: list[str]
    holds_overall: bool
    reasons: list[str]
    standing: str = GUARANTEED

    def __post_init__(self) -> None:
        if unknown := set(self.reasons) - set(REASONS):
            raise InputError(f"its claim has the unknown reason {min(unknown)!r}")
        reasons = [name for name in REASONS if name in self.reasons]
        standing = APPROXIMATE if reasons else GUARANTEED
        if any(REASONS[name].voids for name in reasons):
            standing = VOID
        object.__setattr__(self, "reasons", reasons)
        object.__setattr__(self, "standing", standing)

    @property
    def is_void(self) -> bool:
        """Whether nothing is guaranteed."""
        return self.standing == VOID

    def weakened_by(self, reasons: Iterable[str]) -> "Claim":
        """Return the claim with these reasons too."""
        return replace(self, reasons=[*self.reasons, *reasons])

    def for_method(self, method: str) -> "Claim":
        """Return the claim without the reasons that concern only other methods."""
        by_ranks = method_named(method).by_ranks
        own = [name for name in self.reasons if not (by_ranks and REASONS[name].spares_ranks)]
        return replace(self, reasons=own)

    @property
    def cause(self) -> str:
        """Why it is void or approximate, in words."""
        deciding = [name for name in self.reasons if REASONS[name].voids or not self.is_void]
        return ", and ".join(REASONS[name].cause for name in deciding)

    @property
    def caveat(self) -> str | None:
        """A sentence that says why the guarantee is not exact, or None if it is."""
        if self.standing == GUARANTEED:
            return None
        opening = "Nothing is guaranteed" if self.is_void else "The guarantee is only approximate"
        return f"{opening}, as {self.cause}."


def make_claim(
    *,
    unit: str | None,
    sequential: bool,
    by_class: bool,
    by_column: bool,
    by_stratum: bool,
    holds_overall: bool,
    reasons: Iterable[str],
) -> Claim:
    """Return the claim of a calibration whose examples and thresholds are of this kind."""
    about = "positions" if sequential and unit != "position" else "row"
    cells = {"class": by_class, "column": by_column, "stratum": by_stratum}
    claim = Claim(
        "group" if unit == "group" else about,
        [name for name, has_own_thresholds in cells.items() if has_own_thresholds],
        holds_overall,
        list(reasons),
    )
    return claim.weakened_by(["positions"] if unit == "position" else [])


def reasons_among(**applies: object) -> list[str]:
    """Return the names of the reasons whose value is true."""
    return [name for name, value in applies.items() if value]
