"""The released home of three names of `mkrem_adapters.scans`."""

from mkrem_adapters.scans import CorrectedScan, Terms, open_scan

__all__ = ["CorrectedScan", "Terms", "open_scan"]
