"""Moved. Kept until its last user has followed."""

# ruff: noqa: I001
# fmt: off
from mkrem_adapters.formats.listmode import is_listmode as is_listmode
from mkrem_adapters.formats.listmode import open_listmode as open_listmode
from mkrem_adapters.formats.listmode import describe_listmode as describe_listmode
from mkrem_adapters.formats.listmode import MAX_HISTOGRAM_BINS as MAX_HISTOGRAM_BINS
from mkrem_adapters.formats.listmode import histogram_layout as histogram_layout
from mkrem_adapters.formats.listmode import histogram as histogram
from mkrem_adapters.formats.listmode import delayeds_histogram as delayeds_histogram
from mkrem_adapters.formats.listmode import efficiency_sinogram as efficiency_sinogram
