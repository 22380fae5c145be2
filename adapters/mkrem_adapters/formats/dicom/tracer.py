"""What a PET header says of its tracer and scanner, under the names of PET-BIDS."""

from typing import Any

from pydicom import Dataset

from mkrem_adapters.formats.dicom.timing import injection_start, scan_start, tracer_of
from mkrem_adapters.formats.dicom.values import first_item, lenient, number, text

MOST_MEGABECQUERELS = 1e4  # DICOM asks for Bq, but some scanners write MBq, and no dose is as small as 10 kBq


def bids_fields(header: Dataset) -> dict[str, Any]:
    """Enough to compute an SUV, and nothing that names the patient. Unknown values are None."""
    with lenient():
        tracer, zero = tracer_of(header), scan_start(header)
        dose = number(tracer, "RadionuclideTotalDose")
        name = text(first_item(tracer, "RadiopharmaceuticalCodeSequence"), "CodeMeaning")
        return {
            "Manufacturer": text(header, "Manufacturer") or None,
            "ManufacturersModelName": text(header, "ManufacturerModelName") or None,
            "TracerName": name or text(tracer, "Radiopharmaceutical") or None,
            "TracerRadionuclide": text(first_item(tracer, "RadionuclideCodeSequence"), "CodeMeaning") or None,
            "InjectedRadioactivity": (dose / 1e6 if dose > MOST_MEGABECQUERELS else dose) or None,
            "InjectedRadioactivityUnits": "MBq" if dose else None,
            "BodyWeight": number(header, "PatientWeight") or None,
            "TimeZero": f"{zero:%H:%M:%S}" if zero else None,
            "InjectionStart": injection_start(header),
        }
