"""The statistics of the report. Each has a collector here, and a section in `report._text`."""

from collections.abc import Mapping

from lightning_econformal._evaluation.collectors.accepted import AcceptedCollector
from lightning_econformal._evaluation.collectors.agreement import AgreementCollector
from lightning_econformal._evaluation.collectors.base import Collector
from lightning_econformal._evaluation.collectors.column_errors import ColumnErrorsCollector
from lightning_econformal._evaluation.collectors.curve import CurveCollector
from lightning_econformal._evaluation.collectors.fixed_size import FixedSizeCollector
from lightning_econformal._evaluation.collectors.means import MeansCollector
from lightning_econformal._evaluation.collectors.paired import PairedCollector
from lightning_econformal._evaluation.collectors.shown import ShownRowsCollector
from lightning_econformal._evaluation.collectors.time_order import TimeOrderCollector
from lightning_econformal._evaluation.collectors.variables import VariablesCollector
from lightning_econformal._evaluation.settings import EvaluationSettings


def make_collectors(
    settings: EvaluationSettings, stratum_names: Mapping[int, str]
) -> tuple[MeansCollector, list[Collector]]:
    """Return the collector of the headline means, and the others.

    The others run in this order on every rank, so all ranks make the same collective calls.
    """
    means = MeansCollector(settings, stratum_names)
    return means, [
        FixedSizeCollector(settings),
        CurveCollector(settings, means),
        PairedCollector(settings, means),
        ColumnErrorsCollector(settings),
        ShownRowsCollector(settings),
        TimeOrderCollector(settings),
        AcceptedCollector(),
        VariablesCollector(),
        AgreementCollector(settings),
    ]
