"""A study's results as one HTML page, and as files of tables."""

from jaxswarm.analysis.report.page import write_report
from jaxswarm.analysis.report.table_files import write_tables

__all__ = ["write_report", "write_tables"]
