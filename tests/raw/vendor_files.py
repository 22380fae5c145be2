"""Siemens' DICOM containers and mu-maps, written with pydicom."""

import io
import struct

import numpy as np
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset

CONTAINERS = ("dcm", "IMA", "ptd")
LIST_MODE, SINOGRAM, NORM = "PET_LISTMODE", "PET_EM_SINOGRAM", "PET_NORM"
STUDY, FRAME_OF_REFERENCE = "1.2.826.0.1.3680043.8.498.11", "1.2.826.0.1.3680043.8.498.12"


def csa(**points):
    """A CSA block of the second kind. As in real ones, an entry of three values has six items."""
    block = b"SV10\4\3\2\1" + struct.pack("<2I", len(points), 77)
    for name, point in points.items():
        block += struct.pack("<64si4s3i", name.encode(), 3, b"DS", 3, 6, 77)
        for text in [*(f"{each:.8f}\0" for each in point), "", "", ""]:
            block += struct.pack("<4i", len(text), len(text), 77, len(text)) + text.encode()
            block += bytes(-len(text) % 4)
    return block


def _dataset(sop_class, syntax=uid.ExplicitVRLittleEndian, **attributes):
    made = Dataset()
    made.update(
        {
            "SOPClassUID": sop_class,
            "SOPInstanceUID": uid.generate_uid(),
            "StudyInstanceUID": STUDY,
            "SeriesInstanceUID": uid.generate_uid(),
            "FrameOfReferenceUID": FRAME_OF_REFERENCE,
            "ManufacturerModelName": "Biograph_mMR",
            "SoftwareVersions": "syngo MR B20P",
            "PatientID": "BALL",
            "PatientWeight": 70,
            "PatientPosition": "HFS",
            **attributes,
        }
    )
    made.file_meta = FileMetaDataset()
    made.file_meta.TransferSyntaxUID = syntax
    return made


def wrap(path, kind, header, data, *, old=False, implicit=False, **points):
    """The suffix of `path` picks the container. `old` software keeps the header in the second private block."""
    syntax = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
    made = _dataset("1.3.12.2.1107.5.9.1", syntax, Modality="PT", ImageType=["ORIGINAL", "PRIMARY", kind])
    creators = ["SIEMENS CSA NON-IMAGE", "SIEMENS CSA HEADER"]
    text = header.encode() + bytes(2 + len(header) % 2)
    blocks = [{0x10: text}, {0x10: csa(Other=(0, 0, 0)), 0x20: csa(**points or {"Other": (0, 0, 0)})}]
    for creator, elements in list(zip(creators, blocks, strict=True))[:: -1 if old else 1]:
        for element, value in elements.items():
            made.private_block(0x0029, creator, create=True).add_new(element, "OB", value)
    if old:
        made.SoftwareVersions = "syngo MR B18P"
    if path.suffix == ".IMA":
        made.private_block(0x7FE1, creators[0], create=True).add_new(0x10, "OB", data)
    elif path.suffix == ".dcm":
        path.with_suffix(".bf").write_bytes(data)
    made.save_as(file := io.BytesIO(), enforce_file_format=True)
    dicom = file.getvalue()
    is_ptd = path.suffix == ".ptd"
    path.write_bytes(
        data + dicom + struct.pack("<i", len(dicom)) + b"LARGE_PET_LM_RAWDATA" if is_ptd else dicom
    )
    return path


def save_umap(folder, image, **points):
    """A mu-map in 1/cm on RAS axes, as the scanner's series of coronal slices in 1e-4/cm."""
    folder.mkdir(exist_ok=True)
    values, size, series = (
        np.rint(1e4 * image.get_fdata()).astype("<u2"),
        image.affine[0, 0],
        uid.generate_uid(),
    )
    for row in range(values.shape[1]):
        corner = image.affine @ [values.shape[0] - 1, row, values.shape[2] - 1, 1]
        made = _dataset(
            uid.MRImageStorage,
            Modality="MR",
            SeriesInstanceUID=series,
            SeriesNumber=7,
            SeriesDescription="Head_MRAC_PET_UMAP",
            InstanceNumber=row + 1,
            ImageType=["DERIVED", "PRIMARY", "MRPET_UMAP3D"],
            ImageOrientationPatient=[1, 0, 0, 0, 0, -1],
            ImagePositionPatient=[round(each, 4) for each in corner[:3] * (-1, -1, 1)],
            PixelSpacing=[size, size],
            SliceThickness=size,
        )
        made.set_pixel_data(np.ascontiguousarray(values[::-1, row, ::-1].T), "MONOCHROME2", 12)
        if points:
            made.private_block(0x0029, "SIEMENS CSA HEADER", create=True).add_new(0x20, "OB", csa(**points))
        made.save_as(folder / f"{series[-6:]}.{row + 1}.IMA", enforce_file_format=True)
    return folder


def save_hardware(path, image, table_offset, size_key="scale factor (mm/pixel)"):
    """`image` as one of the scanner's own maps. `table_offset` is the table's home less its position."""
    values, size = image.get_fdata()[::-1, ::-1, ::-1], image.affine[0, 0]
    corner = (image.affine @ [*np.subtract(image.shape, 1), 1])[:3] * (-1, -1, 1)
    origin = np.array([19.5, 30.0, 12.0])
    offset = (corner - table_offset) * (1, 1, -1) + origin * size
    columns = {
        "matrix size": image.shape,
        size_key: [size] * 3,
        "$umap origin (pixels)": origin,
        "$origin offset (mm)": offset,
    }
    lines = [f"{key} [{n}]:={value}" for key, row in columns.items() for n, value in enumerate(row, 1)]
    path.write_text("\n".join(["!INTERFILE:=", f"!name of data file:={path.stem}", *lines, ""]))
    path.with_suffix("").write_bytes(values.astype("<f4").tobytes(order="F"))
    return path
