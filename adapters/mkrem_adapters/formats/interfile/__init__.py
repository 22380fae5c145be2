"""Interfile images and sinograms, in the dialects of STIR and Siemens."""

from mkrem_adapters.formats.interfile.header import (
    check_data_replaceable,
    data_file_for,
    interfile_files,
    interfile_kind,
    is_interfile,
)
from mkrem_adapters.formats.interfile.image import image_files, read_interfile_image, write_interfile_image
from mkrem_adapters.formats.interfile.sinogram import read_interfile_sinogram, write_interfile_sinogram

__all__ = [
    "check_data_replaceable",
    "data_file_for",
    "image_files",
    "interfile_files",
    "interfile_kind",
    "is_interfile",
    "read_interfile_image",
    "read_interfile_sinogram",
    "write_interfile_image",
    "write_interfile_sinogram",
]
