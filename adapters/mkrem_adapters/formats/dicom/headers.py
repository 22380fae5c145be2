"""The attributes that all slices of a written series share."""

import copy
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from importlib.metadata import version

from pydicom import Dataset, config, uid
from pydicom.dataset import FileMetaDataset
from pydicom.valuerep import format_number_as_ds, validate_value

from mkrem_adapters.formats.dicom.timing import scan_start, tracer_of
from mkrem_adapters.formats.dicom.values import UNITS, number, parts, private_text, text
from mkrem_adapters.formats.positions import ENTRY_CODES, SIDE_CODES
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


def series_header(volume: Volume, source: Volume, modality: str) -> Dataset:
    """Patient, study and frame of reference are those of `source`, or anonymous; the series is new."""
    origin, now = _decoded(source.dicom_header), datetime.now()
    own = _decoded(volume.dicom_header) if volume.dicom_header is not None else origin
    # An MR says nothing about a PET scan.
    acquisition = own if text(own, "Modality") == modality else Dataset()
    zero = scan_start(volume.dicom_header or source.dicom_header) if len(acquisition) else None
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
        header.StudyDate, header.StudyTime = date_and_time(now)

    header.SeriesInstanceUID = new_uid()
    header.SeriesNumber = 1000 + int(number(origin, "SeriesNumber")) % 10**6
    header.SeriesDescription, header.DerivationDescription = f"MKREM: {NOTICE.lower()}", NOTICE
    header.SeriesDate, header.SeriesTime = date_and_time(zero or now)  # SUVs depend on it
    header.ContentDate, header.ContentTime = date_and_time(now)
    header.Laterality = None
    if text(acquisition, "LossyImageCompression") == "01":
        header.LossyImageCompression = "01"
    header.SamplesPerPixel, header.PhotometricInterpretation = 1, "MONOCHROME2"
    header.BitsAllocated, header.BitsStored, header.HighBit = 16, 16, 15

    if modality == "PT":
        _add_pet(header, volume, acquisition)
        if header.Units == "CNTS" and volume.dicom_header is not None:
            _keep_philips_factors(header, volume.dicom_header)
    else:
        header.PatientPosition = volume.patient_position
        (_add_mr if modality == "MR" else _add_ct)(header, volume, acquisition)
    return header


def new_uid() -> uid.UID:
    return uid.generate_uid(prefix=None)


def date_and_time(moment: datetime) -> tuple[str, str]:
    return f"{moment.year:04}{moment:%m%d}", f"{moment:%H%M%S.%f}".removesuffix(".000000")


def decimal(value: float) -> str:
    """A number in the 16 characters that DICOM allows."""
    return format_number_as_ds(float(value) + 0.0)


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


def _code(value: str, meaning: str) -> Dataset:
    item = Dataset()
    item.CodeValue, item.CodingSchemeDesignator, item.CodeMeaning = value, "SCT", meaning
    return item


def _add_pet(header: Dataset, volume: Volume, acquisition: Dataset) -> None:
    header.ImageType = ["DERIVED", "PRIMARY"]
    header.SeriesType = ["DYNAMIC" if volume.data.ndim == 4 else "STATIC", "IMAGE"]
    header.CountsSource = "EMISSION"
    codes = {name.lower(): code for code, name in UNITS.items() if name}
    unit = volume.units or ""
    header.Units = codes.get(unit.lower()) or (unit if unit == text(acquisition, "Units") != "" else "NONE")
    if header.Units in ("GML", "CM2ML"):
        _keep(header, acquisition, ["SUVType"])
    header.DecayCorrection = volume.decay_correction or "NONE"
    corrections = parts(acquisition, "CorrectedImage") if volume.dicom_header is not None else []
    corrections = [name for name in corrections if name != "DECY"]
    header.CorrectedImage = ["DECY"] * (header.DecayCorrection != "NONE") + corrections
    _keep(header, acquisition, ["CollimatorType"], empty=True)

    tracer = tracer_of(acquisition)
    if volume.half_life:
        tracer.RadionuclideHalfLife = decimal(volume.half_life)
    if len(tracer):
        tracer.setdefault("RadionuclideCodeSequence", [])
    header.RadiopharmaceuticalInformationSequence = [tracer] if len(tracer) else []

    # A PET image gives the patient's position in codes, and may not have PatientPosition beside them.
    header.PatientOrientationCodeSequence, header.PatientGantryRelationshipCodeSequence = [], []
    position = volume.patient_position or ""
    if position[:2] in ENTRY_CODES and position[2:] in SIDE_CODES:
        lying, end = _code("102538003", "recumbent"), _code(*ENTRY_CODES[position[:2]])
        lying.PatientOrientationModifierCodeSequence = [_code(*SIDE_CODES[position[2:]])]
        header.PatientOrientationCodeSequence, header.PatientGantryRelationshipCodeSequence = [lying], [end]


def _keep_philips_factors(header: Dataset, original: Dataset) -> None:
    """Philips stores counts, and private factors that turn them into SUV and Bq/ml."""
    for element in (0x00, 0x09):
        with suppress(ValueError):
            factor = decimal(float(private_text(original, 0x70531000 + element)))
            header.private_block(0x7053, "Philips PET Private Group", create=True).add_new(
                element, "DS", factor
            )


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
    header.RescaleType = "HU" if volume.units == "HU" else "US"
    _keep(header, acquisition, ["KVP", "AcquisitionNumber"], empty=True)
