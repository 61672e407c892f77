"""report.html: one self-contained page that shows a run."""

from stomsfem_fx.io.report.data import ReportData
from stomsfem_fx.io.report.page import write_report

__all__ = ["ReportData", "write_report"]
