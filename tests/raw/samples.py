"""Small raw files, written here without the product's help."""

import numpy as np

SINOGRAM = """!INTERFILE :=
name of data file := scan.s
originating system := Userdefined
patient orientation := head_in
patient rotation := supine
imagedata byte order := LITTLEENDIAN
applied corrections := {None}
!number format := float
!number of bytes per pixel := 4
number of dimensions := 4
matrix axis label [4] := segment
!matrix size [4] := 3
matrix axis label [3] := view
!matrix size [3] := 4
matrix axis label [2] := axial coordinate
!matrix size [2] := { 3,4,3}
matrix axis label [1] := tangential coordinate
!matrix size [1] := 5
minimum ring difference per segment := { -1,0,1}
maximum ring difference per segment := { -1,0,1}
Scanner parameters:=
  Number of rings := 4
  Number of detectors per ring := 8
  Inner ring diameter (cm) := 20
  Average depth of interaction (cm) := 0.5
  Distance between rings (cm) := 0.4
End scanner parameters:=
!END OF INTERFILE :=
"""
VALUES = np.arange(200, dtype=np.float32).reshape(10, 4, 5)  # [plane, view, bin]
SEGMENTS = (slice(0, 3), slice(3, 7), slice(7, 10))
BY_VIEW = np.concatenate([VALUES[planes].swapaxes(0, 1).ravel() for planes in SEGMENTS])

IMAGE = """!INTERFILE :=
name of data file := image.v
patient orientation := head_in
patient rotation := supine
imagedata byte order := LITTLEENDIAN
!number format := float
!number of bytes per pixel := 4
number of dimensions := 3
matrix axis label [1] := x
!matrix size [1] := 6
scaling factor (mm/pixel) [1] := 2
matrix axis label [2] := y
!matrix size [2] := 5
scaling factor (mm/pixel) [2] := 3
matrix axis label [3] := z
!matrix size [3] := 4
scaling factor (mm/pixel) [3] := 4
!END OF INTERFILE :=
"""

SIEMENS = """!INTERFILE:=
!originating system:=2008
%SMS-MI header name space:=sinogram subheader
!name of data file:=scan.s
%compression:=off
image data byte order:=LITTLEENDIAN
%patient orientation:=FFS
data format:=sinogram
number format:=signed integer
!number of bytes per pixel:=2
number of dimensions:=3
matrix axis label [1]:=bin
matrix axis label [2]:=projection
matrix axis label [3]:=plane
matrix size [1]:=6
matrix size [2]:=4
matrix size [3]:=190
%axial compression:=1
%maximum ring difference:=1
%segment table:={64,63,63}
number of scan data types:=2
scan data type description [1]:=prompts
scan data type description [2]:=randoms
data offset in bytes [1]:=0
data offset in bytes [2]:=9120
!total number of data sets:=1
!image duration (sec):=60
"""

PETLINK = """!INTERFILE:=
!originating system:=2008
%SMS-MI header name space:=PETLINK bin address
name of data file:=scan.l
%patient orientation:=HFS
data format:=CoincidenceList
%LM event and tag words format (bits):=32
%number of TOF time bins:=1
%axial compression:=1
%maximum ring difference:=2
%number of projections:=10
%number of views:=252
"""


def edited(text, *changes):
    """Each change is a pair of old and new text, or a line to add."""
    for change in changes:
        old, new = ("\n", f"\n{change}\n") if isinstance(change, str) else change
        assert old in text
        text = text.replace(old, new, 1 if isinstance(change, str) else -1)
    return text


def save(folder, header, name, values, *changes):
    """The path of a header, beside its data file `name`."""
    (folder / name).write_bytes(values if isinstance(values, bytes) else values.tobytes())
    path = folder / "header.hdr"
    path.write_bytes(header if isinstance(header, bytes) else edited(header, *changes).encode())
    return path


def address(sinogram, view, tangential_bin):
    return tangential_bin + 10 * (view + 252 * sinogram)


def prompt(place):
    return 2**30 + place


def tag(milliseconds):
    return 2**31 + milliseconds


def save_petlink(folder, words, *changes, word_type="<u4"):
    return save(folder, PETLINK, "scan.l", np.array(words, word_type), *changes)
