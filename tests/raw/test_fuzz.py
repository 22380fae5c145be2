"""Whatever the bytes, a reader gives a sound result or an InputError. MKREM_FUZZ=5000 makes a long, random run."""

import json
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mkrem_adapters.data import Frame
from mkrem_adapters.formats import listmode
from mkrem_adapters.formats.images.interfile import read_interfile_image
from mkrem_adapters.formats.sinograms import describe_sinogram, read_sinogram
from mkrem_plugin.errors import InputError
from raw import samples

EXAMPLES = int(os.environ.get("MKREM_FUZZ", 0))
fuzz = settings(
    max_examples=EXAMPLES or 60,
    derandomize=not EXAMPLES,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

OPTIONAL_KEYS = """data offset in bytes|data starting block|image scaling factor|quantification units|TOF bin order
number of time frames|image duration (sec)|image relative start time (sec)|first pixel offset (mm) [3]|matrix size [5]
view offset (degrees)|effective central bin size (cm)|TOF mashing factor|number of TOF time bins|isotope name
timing tagwords interval (msec)|total listmode word counts|start horizontal bed position (mm)|calibration factor"""
WORDS = "|.|..|/|{}|{|{,}|nan|1e308|-1e308|1e-320|view|1104|GE Signa PET/MR|{arc correction}|prone|BIGENDIAN"
integers = (
    st.integers(-3, 13) | st.integers(-(2**70), 2**70) | st.sampled_from([255, 1024, 8192, 2**31, 2**32])
)
values = (
    integers.map(str)
    | st.floats().map(str)
    | st.sampled_from(WORDS.split("|"))
    | st.lists(integers, max_size=4).map(lambda items: "{" + ",".join(map(str, items)) + "}")
    | st.text(max_size=8)
)


@st.composite
def damaged(draw, header):
    lines = header.splitlines()
    for _ in range(draw(st.integers(0, 3))):
        place, action = draw(st.integers(1, len(lines) - 1)), draw(st.integers(0, 4))
        if action == 0:
            del lines[place]
        elif action == 1:
            key = draw(st.sampled_from(OPTIONAL_KEYS.replace("\n", "|").split("|")))
            lines.insert(place, f"{key} := {draw(values)}")
        else:
            lines[place] = f"{lines[place].partition(':=')[0]}:= {draw(values)}"
    raw = "\n".join(lines).encode(draw(st.sampled_from(["utf-8", "utf-16", "latin-1"])), "replace")
    if draw(st.integers(0, 3)) == 0:
        place = draw(st.integers(0, len(raw)))
        raw = raw[:place] + draw(st.binary(max_size=6)) + raw[place + draw(st.sampled_from([0, 1, 9999])) :]
    return raw


@fuzz
@given(damaged(samples.SINOGRAM) | damaged(samples.SIEMENS))
def test_sinogram_headers(header):
    with tempfile.TemporaryDirectory() as folder, suppress(InputError):
        path = samples.save(Path(folder), header, "scan.s", np.ones(4560, "<f4"))
        json.dumps(describe_sinogram(path), allow_nan=False)
        sinogram = read_sinogram(path)
        assert np.asarray(sinogram.data).shape == sinogram.layout.shape


@fuzz
@given(damaged(samples.IMAGE))
def test_image_headers(header):
    with tempfile.TemporaryDirectory() as folder, suppress(InputError):
        volume = read_interfile_image(samples.save(Path(folder), header, "image.v", np.ones(400, "<f4")))
        assert np.isfinite(volume.affine).all()
        assert min(volume.voxel_size) > 0


words = st.lists(
    st.integers(0, 2000).map(samples.tag)
    | st.integers(0, 9999).map(samples.prompt)
    | st.integers(0, 9999)
    | st.integers(0, 2**32 - 1),
    max_size=30,
)
SMALL_PETLINK = samples.edited(samples.PETLINK, ("views:=252", "views:=4"))


@fuzz
@given(damaged(SMALL_PETLINK), words, st.binary(max_size=3), st.integers(1, 2000))
def test_petlink_counts_each_event_once(header, words, tail, cut):
    with tempfile.TemporaryDirectory() as folder, suppress(InputError):
        path = samples.save(Path(folder), header, "scan.l", np.array(words, "<u4").tobytes() + tail)
        json.dumps(listmode.describe_listmode(path), allow_nan=False)
        opened = listmode.open_listmode(path)
        if np.prod(opened.layout.shape) < 2**22:
            frames = Frame(0, cut / 1000), Frame(cut / 1000, 1e7)
            scans = [listmode.histogram(opened, opened.layout, frame) for frame in frames]
            assert sum(scan.data.sum() for scan in scans) == opened.prompts
            assert sum(scan.delayeds.sum() for scan in scans) == opened.delayeds


@fuzz
@given(st.text("0123456789x*-,;. msinh", max_size=12) | st.text(max_size=5))
def test_frame_specifications(spec):
    with suppress(InputError):
        assert all(frame.start >= 0 and frame.duration > 0 for frame in listmode.parse_frames(spec))
