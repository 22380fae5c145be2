"""Real compressed series are in `test_dicom_vendors`. None of them has negative values."""

from functools import partial

import imagecodecs
import numpy as np
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from images.made import save, stack
from mkrem_adapters import read_image
from mkrem_plugin import InputError

HOUNSFIELD = np.random.default_rng(0).integers(-1024, 2048, (5, 6), np.int16)
ENCODERS = {
    uid.JPEGLosslessSV1: partial(imagecodecs.jpeg8_encode, lossless=True, bitspersample=12),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEG2000Lossless: partial(imagecodecs.jpeg2k_encode, reversible=True, codecformat="J2K"),
}


def series(folder, syntax, frame):
    slices = stack(BitsStored=12, HighBit=11, PixelRepresentation=1, PixelData=encapsulate([bytes(frame)]))
    for each in slices:
        each.file_meta.TransferSyntaxUID = syntax
    return save(folder, slices)


def encoded(syntax, values):
    """JPEG holds just the 12 bits that are stored, and JPEG-LS knows no sign either."""
    bits = {uid.JPEGLosslessSV1: values.view(np.uint16) & 0xFFF, uid.JPEGLSLossless: values.view(np.uint16)}
    return ENCODERS[syntax](bits.get(syntax, values))


@pytest.mark.parametrize("syntax", ENCODERS)
def test_negative_values_stay_negative(tmp_path, syntax):
    volume = read_image(series(tmp_path, syntax, encoded(syntax, HOUNSFIELD)))
    np.testing.assert_array_equal(volume.data[..., 0], HOUNSFIELD.T)


@pytest.mark.parametrize("syntax", ENCODERS)
def test_a_frame_that_is_cut_short_in_a_whole_file_is_refused(tmp_path, syntax):
    with pytest.raises(InputError, match="cut short"):
        read_image(series(tmp_path, syntax, encoded(syntax, HOUNSFIELD)[:-12]))


def test_a_frame_with_rows_and_columns_swapped_is_refused(tmp_path):
    syntax = uid.JPEGLSLossless
    with pytest.raises(InputError, match="header states"):
        read_image(series(tmp_path, syntax, encoded(syntax, HOUNSFIELD.T.copy())))
