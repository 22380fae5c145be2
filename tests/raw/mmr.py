"""A Siemens mMR's scan of a ball of water, worked out from formulas without the product's help.

The scan is narrow, to be quick: 80 radial bins, and ring differences up to 1. Places are in mm from the scanner's
centre, in the RAS axes of a patient who lies head first, supine.
"""

from functools import cache

import nibabel
import numpy as np

RINGS, CRYSTALS, VIEWS, BINS, RADIUS, PITCH = 64, 504, 252, 80, 335.0, 4.0625
SECONDS, HALF_LIFE, BRANCHING, QUANTIFICATION = 60, 122.24, 0.9, 2e7
PARALYSING, NON_PARALYSING = -1.1e-6, 5e-13
CENTRE, BALL_RADIUS, WATER = np.array([12.0, -8.0, 30.0]), 45.0, 0.0096
ACTIVITY = 2e4  # Bq/ml at the start
SLAB, PLASTIC = (-72.0, -60.0), 0.02  # the table lies between these heights, within 40 mm of the middle
RING_PAIRS = np.array([(r, r + d) for d in (0, -1, 1) for r in range(max(-d, 0), RINGS - max(d, 0))])

_SCAN = f"""!INTERFILE:=
!originating system:=2008
%SMS-MI version number:=3.4
%study date (yyyy:mm:dd):=2020:03:02
%study time (hh:mm:ss GMT+00:00):=10:00:00
isotope name:=O-15
isotope gamma halflife (sec):={HALF_LIFE}
isotope branching factor:={BRANCHING}
radiopharmaceutical:=Water
%patient orientation:=HFS
start horizontal bed position (mm):=0
%energy window lower level (keV) [1]:=430
%energy window upper level (keV) [1]:=610
image data byte order:=LITTLEENDIAN
image duration (sec):={SECONDS}
%axial compression:=1
%maximum ring difference:=1
"""
LIST_HEADER = f"""{_SCAN}name of data file:=scan.l
data format:=CoincidenceList
%LM event and tag words format (bits):=32
%timing tagwords interval (msec):=1
%singles scale factor:=8
%total number of singles blocks:=224
%number of projections:={BINS}
%number of views:={VIEWS}
"""


@cache
def components():
    """As the file stores them, in its order. Each is far enough from 1 for a wrong index to show."""
    random = np.random.default_rng(5)
    return {
        "geometric effects": random.uniform(0.9, 1.1, (127, 1)) + np.linspace(-1, 1, 344) ** 2,
        "crystal interference": random.uniform(0.7, 1.3, (344, 9)),
        "crystal efficiencies": random.uniform(0.7, 1.3, (RINGS, CRYSTALS)),
        "axial effects": random.uniform(0.8, 1.6, 837),
        "paralyzing ring DT parameters": PARALYSING * np.linspace(0.8, 1.2, RINGS),
        "non-paralyzing ring DT parameters": np.full(RINGS, NON_PARALYSING),
        "TX crystal DT parameter": np.zeros(9),
        "additional axial effects": np.full(837, 1.5),
    }


def norm_files():
    """The header's text, and the data."""
    lines = [
        "!INTERFILE:=",
        "!originating system:=2008",
        "%SMS-MI header name space:=normalization header",
        "!name of data file:=norm.n",
        "image data byte order:=LITTLEENDIAN",
        "number format:=float",
        "number of bytes per pixel:=4",
        "%number of buckets:=12",
        "%number of normalization components:=8",
        "%axial compression:=11",
        "%maximum ring difference:=60",
        "%energy window lower level (keV) [1]:=430",
        "%energy window upper level (keV) [1]:=610",
        f"%scanner quantification factor (Bq*s/ECAT counts):={QUANTIFICATION / 1e7:g}e+007",
        "%calibration date (yyyy:mm:dd):=2020:03:02",
        "%calibration time (hh:mm:ss GMT+00:00):=07:00:00",
        "%cross calibration factor:=0.96",
    ]
    data = b""
    for number, (name, part) in enumerate(components().items(), 1):
        lines += [
            f"%normalization component [{number}]:={name}",
            f"data offset in bytes [{number}]:={len(data)}",
            f"%matrix size [{number}]:={{{','.join(map(str, part.shape[::-1]))}}}",
        ]
        data += part.astype("<f4").tobytes()
    return "\r\r\n".join([*lines, ""]), data


def crystals_of(view, offset):
    """The two ends of a line. `offset` counts radial bins from the scanner's axis."""
    return (view + offset // 2) % CRYSTALS, (view - (offset + 1) // 2 + VIEWS) % CRYSTALS


def span_11_plane(first, second):
    segment = (abs(second - first) + 5) // 11
    starts = np.cumsum([0, 127, 115, 115, 93, 93, 71, 71, 49, 49, 27])
    start = starts[2 * segment - ((second < first) & (segment > 0))]
    return start + first + second - np.maximum(11 * segment - 5, 0)


def efficiency(first, second, view, offset, singles=None):
    """Of the lines from the ring `first` to the ring `second`. `singles` are the rates of the 224 buckets."""
    geometric, interference, stored, axial, paralysing, *_ = components().values()
    value = geometric[first + second, offset + 172] * interference[offset + 172, view % 9]
    for ring, crystal in zip((first, second), crystals_of(view, offset), strict=True):
        value = value * stored[ring, crystal - 1] * (crystal % 9 > 0)
        if singles is not None:
            rate = singles[(crystal - 1) % CRYSTALS // 18 + 28 * (ring // 8)] / 2
            value *= np.exp(paralysing[ring] * rate / (1 + NON_PARALYSING * rate)) / (
                1 + NON_PARALYSING * rate
            )
    return value / axial[span_11_plane(first, second)]


def singles_at(second):
    """They fall to a quarter after half the scan, so that dead time takes 23% and then 6%."""
    return (240_000 if second < SECONDS / 2 else 60_000) + 8 * (np.arange(224) % 28)


def _lines():
    return *RING_PAIRS.T[:, :, None, None], np.arange(VIEWS)[:, None], np.arange(BINS) - BINS // 2


@cache
def _attenuated_chords():
    first, second, view, offset = _lines()
    start, end = (
        -np.stack(
            np.broadcast_arrays(RADIUS * np.sin(angle), -RADIUS * np.cos(angle), (ring - 31.5) * PITCH), -1
        ).astype("f4")
        for ring, angle in zip(
            (first, second), np.array(crystals_of(view, offset)) * np.pi / VIEWS, strict=True
        )
    )
    along = end - start
    along /= np.linalg.norm(along, axis=-1, keepdims=True)
    towards = CENTRE.astype("f4") - start
    chords = 2 * np.sqrt((BALL_RADIUS**2 - (towards**2).sum(-1) + (towards * along).sum(-1) ** 2).clip(0))
    with np.errstate(divide="ignore", invalid="ignore"):  # where the line enters and leaves the slab's sides
        crossings = np.sort([(np.reshape(ends, (2, 1, 1, 1)) - start[..., axis]) / along[..., axis]
                             for axis, ends in enumerate([(-40, 40), SLAB])], axis=1)  # fmt: skip
    in_table = np.nan_to_num((crossings[:, 1].min(axis=0) - crossings[:, 0].max(axis=0)).clip(0), posinf=0)
    return chords * np.exp(-WATER * chords - PLASTIC * in_table)


@cache
def counts():
    """`[half of the scan, prompts or delayeds, plane, view, bin]`, with the planes in Siemens' order."""
    random, halves, decay = np.random.default_rng(0), [], np.log(2) / HALF_LIFE
    for start in (0, SECONDS / 2):
        decays = ACTIVITY * np.exp(-decay * start) * -np.expm1(-decay * SECONDS / 2) / decay
        factors = efficiency(*_lines(), singles_at(start))
        trues = factors * _attenuated_chords() * decays * BRANCHING / (2.05 * QUANTIFICATION)
        randoms = 0.01 * (factors > 0)
        halves.append([random.poisson(trues + randoms), random.poisson(randoms)])
    return np.array(halves, np.int16)


@cache
def list_words():
    random, ticks = np.random.default_rng(1), np.arange(1000 * SECONDS)
    words, times = [2**31 + ticks], [ticks]
    for second in range(1, SECONDS, 2):
        words.append((0b101 << 29) + (np.arange(224) << 19) + singles_at(second) // 8)
        times.append(np.full(224, 1000 * second))
    for half, kinds in enumerate(counts()):
        for flag, sinogram in zip((2**30, 0), kinds, strict=True):
            words.append(flag + np.repeat(np.arange(sinogram.size), sinogram.ravel()))
            times.append(500 * SECONDS * half + random.integers(500 * SECONDS, size=len(words[-1])))
    return np.concatenate(words)[np.argsort(np.concatenate(times), kind="stable")].astype("<u4")


def sinogram_files():
    """The header's text and the data of the scan's first half."""
    lines = [
        "!name of data file:=scan.s",
        "%compression:=off",
        "data format:=sinogram",
        "number format:=signed integer",
        "!number of bytes per pixel:=2",
        "number of dimensions:=3",
        *(f"matrix axis label [{n}]:={name}" for n, name in enumerate(("bin", "projection", "plane"), 1)),
        *(f"matrix size [{n}]:={size}" for n, size in enumerate((BINS, VIEWS, len(RING_PAIRS)), 1)),
        "number of scan data types:=2",
        "scan data type description [1]:=prompts",
        "scan data type description [2]:=randoms",
        "%number of buckets:=224",
        *(f"%bucket singles rate [{n}]:={rate}" for n, rate in enumerate(singles_at(0), 1)),
    ]
    start = _SCAN.replace(f"(sec):={SECONDS}\n", f"(sec):={SECONDS // 2}\n")
    return start + "\n".join([*lines, ""]), counts()[0].astype("<i2").tobytes()


def places(shape, affine):
    return np.moveaxis(nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)), -1, 0)


def distances(shape, affine, centre=CENTRE):
    return np.linalg.norm(places(shape, affine) - np.reshape(centre, (3, 1, 1, 1)), axis=0)


def images(shift=(0, 0, 0)):
    """The mu-maps of the ball and of the table in 1/cm, on 4 mm voxels, whose coordinates are moved by `shift`."""
    shape, affine = (40, 40, 66), nibabel.affines.from_matvec(4 * np.eye(3), [-78, -78, -130])
    x, y, _ = places(shape, affine)
    ball = ((BALL_RADIUS - distances(shape, affine)) / 4 + 0.5).clip(0, 1)
    table = (abs(x) < 40) & (SLAB[0] < y) & (y < SLAB[1])
    affine[:3, 3] += shift
    return [nibabel.Nifti1Image(np.float32(10 * mu), affine) for mu in (WATER * ball, PLASTIC * table)]


def save_export(folder):
    """scan.l and norm.n with their headers, mu.nii and table.nii."""
    folder.mkdir(exist_ok=True)
    for name, (header, data) in {
        "scan.l": (LIST_HEADER, list_words().tobytes()),
        "norm.n": norm_files(),
    }.items():
        (folder / name).write_bytes(data)
        (folder / f"{name}.hdr").write_bytes(header.encode())
    for name, image in zip(("mu.nii", "table.nii"), images(), strict=True):
        image.to_filename(folder / name)
    return folder


def found_ball(path, centre=CENTRE):
    """For each frame the mean of the ball's core over the truth, and the centroid's distance from `centre`."""
    image = nibabel.load(path)
    frames = image.get_fdata().reshape(*image.shape[:3], -1)
    core = distances(image.shape[:3], image.affine, centre) < BALL_RADIUS - 12
    weights = (frames.mean(axis=-1) - 0.1 * ACTIVITY).clip(
        0, 0.5 * ACTIVITY
    )  # its outline, without the noise
    centroid = (places(weights.shape, image.affine) * weights).sum(axis=(1, 2, 3)) / weights.sum()
    return frames[core].mean(axis=0) / ACTIVITY, np.linalg.norm(centroid - centre)


# The scan holds no scatter.
NO_SCATTER = "--no-estimate-scatter"
QUICK = f"--method osem --iterations 3 --subsets 6 --voxel-size 6 {NO_SCATTER}"
MAPS = "--mu-map mu.nii --hardware-mu-map table.nii"
PLAIN = f"scan.l.hdr --norm norm.n.hdr {MAPS}"
