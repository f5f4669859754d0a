"""A report's figures with errors that are fit for testing. The report's own warnings share them."""

from lightning_econformal.report._evidence import Evidence, Measure

__all__ = ["Evidence", "Measure"]
