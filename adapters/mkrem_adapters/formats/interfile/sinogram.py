"""Moved. Kept until its last user has followed."""

# ruff: noqa: I001
# fmt: off
from mkrem_adapters.formats.raw.interfile import Arrangement as Arrangement
from mkrem_adapters.formats.raw.interfile import outwards as outwards
from mkrem_adapters.formats.raw.interfile import read_stir_arrangement as read_stir_arrangement
from mkrem_adapters.formats.raw.interfile import is_arc_corrected as is_arc_corrected
from mkrem_adapters.formats.raw.interfile import timing_in_mm as timing_in_mm
from mkrem_adapters.formats.raw.interfile import geometry_lines as geometry_lines
from mkrem_adapters.formats.raw.interfile import read_siemens_arrangement as read_siemens_arrangement
from mkrem_adapters.formats.raw.interfile import read_listmode_arrangement as read_listmode_arrangement
from mkrem_adapters.formats.raw.interfile import read_norm_arrangement as read_norm_arrangement
from mkrem_adapters.formats.raw.interfile import read_data_types as read_data_types
from mkrem_adapters.formats.raw.interfile import read_rescaling as read_rescaling
from mkrem_adapters.formats.raw.interfile import read_arrangement as read_arrangement
from mkrem_adapters.formats.raw.interfile import write_interfile_sinogram as write_interfile_sinogram
