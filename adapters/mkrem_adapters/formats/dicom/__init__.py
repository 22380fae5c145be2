"""DICOM series of PET, MR and CT images. pydicom is imported with this package."""

from mkrem_adapters.formats.dicom.exam import bids_fields, with_own_header
from mkrem_adapters.formats.dicom.files import is_dicom
from mkrem_adapters.formats.dicom.read import dicom_files, list_series, read_dicom
from mkrem_adapters.formats.dicom.write import check_replaceable, write_dicom

__all__ = [
    "bids_fields",
    "check_replaceable",
    "dicom_files",
    "is_dicom",
    "list_series",
    "read_dicom",
    "with_own_header",
    "write_dicom",
]
