"""Scanner files, with their corrections, as the terms of `prompts ~ multiplicative * projection + background`."""

from mkrem_adapters.pipeline.effects import CorrectedScan, Terms
from mkrem_adapters.pipeline.opening import open_scan

__all__ = ["CorrectedScan", "Terms", "open_scan"]
