"""The results of an evaluation, as plain numbers. docs/formats.md describes their JSON form."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from lightning_econformal._storage.files import PathLike

if TYPE_CHECKING:
    from lightning_econformal.calibration import Calibration


@dataclass(frozen=True)
class ComparedSettings:
    """What two reports must share before they can be compared."""

    alpha: float
    method: str
    score: str
    task: str
    target_type: str
    class_conditional: bool
    keep_top: bool
    num_classes: int


@dataclass(frozen=True)
class MethodResult:
    """One method's sets at level α. `size_counts` is indexed by size, and empty for regression."""

    method: str
    guarantee: float
    coverage: float
    set_size: float
    size_counts: list[int]

    def size_rate(self, size: int) -> float:
        """The share of sets of this size. The size -1 stands for every label."""
        rows = sum(self.size_counts)
        return self.size_counts[size] / rows if rows else math.nan


@dataclass(frozen=True)
class ClassResults:
    """Indexed by class. Under votes a row is shared between classes, so counts are fractional.

    `calibration_error` is the standard error that the calibration rows add to each coverage.
    """

    names: list[str] | None
    rows: list[float]
    covered: list[float]
    calibration_error: list[float]

    def name(self, index: int) -> str:
        return self.names[index] if self.names else str(index)

    def coverage(self, index: int) -> float:
        return self.covered[index] / self.rows[index] if self.rows[index] else math.nan

    def worst_first(self) -> list[int]:
        """The classes that have rows."""
        present = (index for index, rows in enumerate(self.rows) if rows)
        return sorted(present, key=lambda index: (self.coverage(index), -self.rows[index]))

    def gap(self, target: float) -> float:
        """The mean distance of the classes' coverage from `target`."""
        gaps = [abs(self.coverage(index) - target) for index in self.worst_first()]
        return math.fsum(gaps) / len(gaps) if gaps else math.nan


@dataclass(frozen=True)
class FixedSizeResult:
    """Sets of at most `max_size`. `counts` is `AlphaTilde.histogram()` less its trailing zeros."""

    method: str
    max_size: float
    grid: list[float] | None
    coverage: float
    set_size: float
    alpha_tilde: float
    alpha_tilde_error: float
    q05: float
    median: float
    q95: float
    post_hoc_ratio: float
    no_guarantee: float
    counts: list[int]


@dataclass(frozen=True)
class CurvePoint:
    method: str
    alpha: float
    coverage: float
    set_size: float


@dataclass(frozen=True)
class AnytimeReport:
    """One run of the martingale, with an entry for each batch. `first_miss` counts from 1."""

    alpha: float
    strategy: str
    horizon: int | None
    score: str
    num_classes: int
    log_martingale: list[float]
    set_sizes: list[float]
    covered: list[bool]
    first_miss: int | None
    diverged: bool = False

    @property
    def set_size(self) -> float:
        """The mean size, or for regression the mean width."""
        return math.fsum(self.set_sizes) / len(self.set_sizes) if self.set_sizes else math.nan

    def __repr__(self) -> str:
        from lightning_econformal.report.wording import anytime_sentence

        return anytime_sentence(self)


@dataclass(frozen=True, repr=False)
class Report:
    """It prints as a table, and shows as a page in a notebook.

    Every figure is observed, except each method's `guarantee`. The fields that end in `_error`
    are approximate standard errors over the draw of both calibration and evaluation rows.
    `methods[0]` is the chosen method, to which the other fields belong.
    """

    setup: ComparedSettings
    stage: str
    epoch: int | None
    calibration_rows: int
    evaluation_rows: int
    methods: list[MethodResult]
    diverged: bool = False
    set_size_error: float = math.nan
    mean_e_value: float = math.nan
    mean_e_value_error: float = math.nan
    coverage_by_size: list[float] = field(default_factory=list)
    classes: ClassResults | None = None
    fixed_size: FixedSizeResult | None = None
    curve: list[CurvePoint] = field(default_factory=list)
    anytime: AnytimeReport | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def guarantee(self) -> float:
        return self.methods[0].guarantee

    @property
    def coverage(self) -> float:
        return self.methods[0].coverage

    @property
    def set_size(self) -> float:
        """The mean size, or for regression the mean width."""
        return self.methods[0].set_size

    @property
    def alpha_tilde(self) -> float:
        """The mean α̃, or NaN without fixed-size sets."""
        return self.fixed_size.alpha_tilde if self.fixed_size else math.nan

    # The views import this module, and some of them are slow to load.

    def __repr__(self) -> str:
        from lightning_econformal.report.table import report_table

        return report_table(self)

    def _repr_html_(self) -> str:
        from lightning_econformal.report.page import report_html

        return report_html(self, whole_page=False)

    def save(self, dirpath: PathLike, calibration: "Calibration | None" = None) -> None:
        """Write a report folder: report.json, report.html and, if given, the calibration."""
        from lightning_econformal.report.folder import write_folder

        write_folder(self, dirpath, calibration)

    @staticmethod
    def load(path: PathLike) -> "Report":
        """Read a report folder, or its report.json."""
        from lightning_econformal.report.folder import read_report

        return read_report(path)


Setup = ComparedSettings  # a released name
