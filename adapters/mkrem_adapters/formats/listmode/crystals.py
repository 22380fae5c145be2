"""Moved. Kept until its last user has followed."""

# ruff: noqa: I001
# fmt: off
from mkrem_adapters.formats.raw.crystals import MAX_DETECTION_BINS as MAX_DETECTION_BINS
from mkrem_adapters.formats.raw.crystals import MAX_MODULE_TYPES as MAX_MODULE_TYPES
from mkrem_adapters.formats.raw.crystals import TO_SCANNER_AXES as TO_SCANNER_AXES
from mkrem_adapters.formats.raw.crystals import PairFactors as PairFactors
from mkrem_adapters.formats.raw.crystals import Crystals as Crystals
from mkrem_adapters.formats.raw.crystals import read_crystals as read_crystals
from mkrem_adapters.formats.raw.crystals import PairTiming as PairTiming
from mkrem_adapters.formats.raw.crystals import pair_number as pair_number
from mkrem_adapters.formats.raw.crystals import read_timings as read_timings
from mkrem_adapters.formats.raw.crystals import fit_cylinder as fit_cylinder
from mkrem_adapters.formats.raw.crystals import line_binning as line_binning
