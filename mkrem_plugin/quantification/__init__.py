"""From an image to numbers: regional values, and the findings that the guide does not explain."""

from mkrem_plugin.quantification.findings import Finding, locate_findings
from mkrem_plugin.quantification.regions import RegionalValues, Regions, measure

__all__ = ["Finding", "RegionalValues", "Regions", "locate_findings", "measure"]
