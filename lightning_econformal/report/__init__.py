"""One plain result object, with its table, JSON, figures and page. None of it needs torch."""

from lightning_econformal._deprecated import old_names_of
from lightning_econformal.report._model import AnytimeReport, Report

__all__ = ["AnytimeReport", "Report"]

__getattr__ = old_names_of(__name__)
