"""A pydicom decoder plugin on imagecodecs, whose wheels serve every new Python and whose licences are permissive."""

from typing import Any

import imagecodecs
from pydicom import Dataset, uid
from pydicom.pixels import get_decoder, pixel_array

from mkrem_plugin.arrays import Array

_PLUGIN = "mkrem"
_CODECS = {
    **dict.fromkeys(uid.JPEGTransferSyntaxes, "jpeg"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls"),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k"),
}
_END_OF_IMAGE = b"\xff\xd9"  # in all three


def stored_values(dataset: Dataset) -> Array:
    """The pixels, however they are compressed. No other plugin is tried, so they depend on nothing else installed."""
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax not in _CODECS:
        return pixel_array(dataset)
    decoder = get_decoder(syntax)
    if _PLUGIN not in decoder.available_plugins:
        decoder.add_plugin(_PLUGIN, (__name__, "_decode_frame"))
    # JPEG holds no sign, so a negative value must be read from the bits that are stored.
    return pixel_array(dataset, decoding_plugin=_PLUGIN, correct_unused_bits=_CODECS[syntax] == "jpeg")


def is_available(syntax: str) -> bool:
    """pydicom asks this of a plugin's module."""
    return syntax in _CODECS


def _decode_frame(frame: bytes, runner: Any) -> bytes:
    if _END_OF_IMAGE not in frame:  # a decoder would fill in what is missing
        raise ValueError("a frame is cut short")
    values = getattr(imagecodecs, f"{_CODECS[runner.transfer_syntax]}_decode")(frame)
    if values.shape != (runner.rows, runner.columns):
        raise ValueError(
            f"a frame has {values.shape} pixels, but the header states {runner.rows, runner.columns}"
        )
    return bytes(values.astype(runner.pixel_dtype))
