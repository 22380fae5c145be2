"""Scanner files, with their corrections, as the terms of `prompts ~ multiplicative * projection + background`."""

from mkrem_adapters.scans.opening import open_scan
from mkrem_adapters.scans.terms import CorrectedScan, Terms

__all__ = ["CorrectedScan", "Terms", "open_scan"]
