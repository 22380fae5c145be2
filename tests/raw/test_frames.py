import pytest

from mkrem_adapters.data import Frame
from mkrem_adapters.formats.listmode import parse_frames
from mkrem_plugin.errors import InputError


def times(spec):
    return [(frame.start, frame.duration) for frame in parse_frames(spec)]


@pytest.mark.parametrize(
    ("spec", "frames"),
    [
        ("2x10,60", [(0, 10), (10, 10), (20, 60)]),
        (" 2 X 10 s; 1*1min,", [(0, 10), (10, 10), (20, 60)]),
        ("4x0.1", [(0, 0.1), (0.1, 0.1), (0.2, 0.1), (0.3, 0.1)]),
        ("0-30,60-90,2x500ms", [(0, 30), (60, 30), (90, 0.5), (90.5, 0.5)]),
        ("40-60min", [(2400, 1200)]),
    ],
)
def test_durations_and_intervals(spec, frames):
    assert times(spec) == frames


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    ["2 10\r\n0 5\r\n\r\n1 30.0\r\n", '{"FrameTimesStart": [0, 10, 25], "FrameDuration": [10, 10, 30]}'],
)
def test_stir_and_bids_files(tmp_path, text, encoding):
    (tmp_path / "frames").write_bytes(text.encode(encoding))
    assert times(tmp_path / "frames") == [(0, 10), (10, 10), (25, 30)]


@pytest.mark.parametrize(
    "spec",
    ["", "abc", "-5", "nan", "0,10,20", "10 20", "0x5", "30-10", "0-20,10-30", "999999999x1", "0.0001"],
)
def test_bad_frames_are_refused(spec):
    with pytest.raises(InputError):
        parse_frames(spec)


def test_frames_that_miss_the_scan_are_refused():
    with pytest.raises(InputError, match="miss"):
        parse_frames("100-200", within=Frame(0, 60))


@pytest.mark.parametrize(
    "text",
    [
        "start (s)\tend (s)\n0\t30\n30\t90\n",
        "Frames of the study;\nStart [minutes];Duration [sec]\n0;30\n0,5;60\n",
        "# mid duration\n15 30\n60\t60\n",
    ],
)
def test_tables_of_times(tmp_path, text):
    (tmp_path / "frames.csv").write_text(text)
    assert times(tmp_path / "frames.csv") == [(0, 30), (30, 60)]
