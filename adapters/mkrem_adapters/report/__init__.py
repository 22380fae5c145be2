"""Pages that work offline: a report of one run, and the index of a cohort."""

from mkrem_adapters.report.index import Subject, write_index
from mkrem_adapters.report.page import write_report

__all__ = ["Subject", "write_index", "write_report"]
