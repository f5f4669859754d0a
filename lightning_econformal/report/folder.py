"""The released import path of `Report.save` and `Report.load`."""

from lightning_econformal.report.model import Report

write_folder, read_report = Report.save, Report.load
