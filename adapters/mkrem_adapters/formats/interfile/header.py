"""Moved. Kept until its last user has followed."""

# ruff: noqa: I001
# fmt: off
from mkrem_adapters.formats.interfile import MAX_HEADER_BYTES as MAX_HEADER_BYTES
from mkrem_adapters.formats.interfile import plain as plain
from mkrem_adapters.formats.interfile import Payload as Payload
from mkrem_adapters.formats.interfile import Header as Header
from mkrem_adapters.formats.interfile import is_interfile as is_interfile
from mkrem_adapters.formats.interfile import write_header as write_header
from mkrem_adapters.formats.interfile import kind_of as kind_of
from mkrem_adapters.formats.interfile import interfile_files as interfile_files
from mkrem_adapters.formats.interfile import data_file_for as data_file_for
from mkrem_adapters.formats.interfile import check_data_replaceable as check_data_replaceable
from mkrem_adapters.formats.interfile import storage_lines as storage_lines
from mkrem_adapters.formats.interfile import stored_type as stored_type
from mkrem_adapters.formats.interfile import byte_order as byte_order
from mkrem_adapters.formats.interfile import scale_factors as scale_factors
from mkrem_adapters.formats.interfile import locate_data_sets as locate_data_sets
from mkrem_adapters.formats.interfile import find_payload as find_payload
from mkrem_adapters.formats.interfile import find_data_file as find_data_file
