"""The paper's simulation study, written as figures and CSV files."""

from mkrem_adapters.jobs.study.run import run_study

__all__ = ["run_study"]
