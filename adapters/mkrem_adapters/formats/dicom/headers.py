"""The attributes that all slices of a written series share."""

import copy
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from importlib.metadata import version
from pathlib import Path

from pydicom import Dataset, config, uid
from pydicom.dataset import FileMetaDataset
from pydicom.valuerep import validate_value

from mkrem_adapters.formats.clock import Moment, time_zero
from mkrem_adapters.formats.dicom.pet_header import add_pet, date_and_time
from mkrem_adapters.formats.dicom.values import decimal, number, parts, text
from mkrem_adapters.formats.exam import Patient
from mkrem_adapters.formats.volume import Volume

IMPLEMENTATION = uid.UID("2.25.201457830512986473920174650913827465011")  # marks the files that we wrote
STORAGE_CLASSES = {
    "PT": uid.PositronEmissionTomographyImageStorage,
    "MR": uid.MRImageStorage,
    "CT": uid.CTImageStorage,
}
NOTICE = "Derived research image, not for diagnosis"

# Attributes that must be present, if only empty; and those that are kept where the source has them.
REQUIRED = (
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "AccessionNumber",
    "ReferringPhysicianName",
    "PositionReferenceIndicator",
)
OPTIONAL = (
    "IssuerOfPatientID",
    "PatientAge",
    "PatientSize",
    "PatientWeight",
    "StudyDescription",
    "PatientIdentityRemoved",
    "DeidentificationMethod",
    "DeidentificationMethodCodeSequence",
)


def series_header(volume: Volume, source: Volume, modality: str, path: Path) -> Dataset:
    """Patient, study and frame of reference are those of `source`, or anonymous; the series is new."""
    origin, zero = _decoded(source.dicom_header), time_zero(volume.timing)
    own = _decoded(volume.dicom_header) if volume.dicom_header is not None else origin
    # An MR says nothing about a PET scan.
    acquisition = own if text(own, "Modality") == modality else Dataset()
    header = Dataset()
    header.file_meta = FileMetaDataset()
    header.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    header.file_meta.ImplementationClassUID = IMPLEMENTATION
    header.file_meta.ImplementationVersionName = "MKREM"
    header.SpecificCharacterSet = "ISO_IR 192"
    header.SOPClassUID, header.Modality = STORAGE_CLASSES[modality], modality
    header.Manufacturer = header.ManufacturerModelName = "mkrem"
    header.SoftwareVersions = version("mkrem")

    _keep(header, origin, REQUIRED, empty=True)  # valid or not: an archive matches the study by them
    _keep(header, origin, [keyword for keyword in OPTIONAL if _is_valid(origin, keyword)])
    if "DeidentificationMethod" not in header and "DeidentificationMethodCodeSequence" not in header:
        header.pop("PatientIdentityRemoved", None)  # not valid alone
    header.StudyInstanceUID = text(origin, "StudyInstanceUID") or new_uid()
    header.FrameOfReferenceUID = (source.frame_of_reference if volume.has_position else None) or new_uid()
    if source.dicom_header is None:
        header.PatientName, header.StudyID = "Anonymous^", "1"
        header.PatientID = f"ANON{header.StudyInstanceUID[-12:]}"  # so an archive merges no two subjects
        if zero and zero.date:
            header.StudyDate, header.StudyTime = date_and_time(zero)
    _add_patient(header, volume.patient)

    header.SeriesInstanceUID = new_uid()
    header.SeriesNumber = 1000 + int(number(origin, "SeriesNumber")) % 10**6
    header.SeriesDescription, header.DerivationDescription = f"MKREM: {NOTICE.lower()}", NOTICE
    header.ContentDate, header.ContentTime = date_and_time(Moment.of(datetime.now()))
    header.Laterality = None
    if text(acquisition, "LossyImageCompression") == "01":
        header.LossyImageCompression = "01"
    header.SamplesPerPixel, header.PhotometricInterpretation = 1, "MONOCHROME2"
    header.BitsAllocated, header.BitsStored, header.HighBit = 16, 16, 15

    if modality == "PT":
        add_pet(header, volume, acquisition, path)
    else:
        header.PatientPosition = volume.patient_position
        (_add_mr if modality == "MR" else _add_ct)(header, volume, acquisition)
    return header


def new_uid() -> uid.UID:
    return uid.generate_uid(prefix=None)


def _decoded(header: Dataset | None) -> Dataset:
    """A copy whose text no longer depends on the character set of its file."""
    decoded = Dataset()
    if header is None:
        return decoded
    for tag in list(header.keys()):
        if not tag.is_private and tag.group < 0x5200:
            with suppress(Exception):  # what cannot be parsed is not handed on
                element = header[tag]
                if element.VR == "SQ":
                    decoded.add_new(tag, "SQ", [_decoded(item) for item in element.value])
                elif element.VR == "PN":
                    decoded.add_new(tag, "PN", text(header, element.keyword))
                else:
                    decoded.add(copy.copy(element))
    return decoded


def _keep(header: Dataset, source: Dataset, keywords: Iterable[str], *, empty: bool = False) -> None:
    for keyword in keywords:
        if parts(source, keyword):
            header.add(source[keyword])
        elif empty:
            setattr(header, keyword, None)


def _is_valid(header: Dataset, keyword: str) -> bool:
    try:
        for part in parts(header, keyword):
            validate_value(header[keyword].VR, part if isinstance(part, Dataset) else str(part), config.RAISE)
    except ValueError:
        return False
    return True


def _add_patient(header: Dataset, patient: Patient) -> None:
    for keyword, value in (("PatientWeight", patient.weight), ("PatientSize", patient.height)):
        if value:
            header.add_new(keyword, "DS", decimal(value))
    if patient.sex:
        header.add_new("PatientSex", "CS", patient.sex)


def _add_mr(header: Dataset, volume: Volume, acquisition: Dataset) -> None:
    header.ImageType = ["DERIVED", "SECONDARY", "OTHER"]
    header.ScanningSequence, header.SequenceVariant = "RM", "NONE"  # research mode
    header.ScanOptions = None
    _keep(
        header,
        acquisition,
        ["MRAcquisitionType", "RepetitionTime", "EchoTime", "EchoTrainLength"],
        empty=True,
    )


def _add_ct(header: Dataset, volume: Volume, acquisition: Dataset) -> None:
    header.ImageType = ["DERIVED", "SECONDARY", "AXIAL"]
    header.RescaleType = "HU" if volume.units in ("HU", None) else "US"
    _keep(header, acquisition, ["KVP", "AcquisitionNumber"], empty=True)
    if volume.tube_voltage:
        header.add_new("KVP", "DS", decimal(volume.tube_voltage))
