"""The files are written by the `petsird` package, from a simulation that knows nothing of mkrem's projectors."""

import random
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from mkrem_adapters.data import Frame, Volume
from mkrem_adapters.formats.listmode import (
    EventModel,
    describe_listmode,
    efficiency_sinogram,
    event_placement,
    histogram,
    histogram_layout,
    is_listmode,
    open_listmode,
    parse_frames,
)
from mkrem_adapters.formats.placement import default_placement
from mkrem_plugin import SinogramProjector, reconstruct
from mkrem_plugin.errors import InputError

petsird = pytest.importorskip("petsird")
from petsird import helpers  # noqa: E402
from petsird.helpers import generator, geometry  # noqa: E402

MODULES, ACROSS, RINGS, PITCH, RADIUS = 12, 6, 6, 8.0, 92.0
SOURCE = np.array([26.0, -14.0, 9.0])  # in the gantry's coordinates, which for head first, supine are LPS
EDGES = np.linspace(-90, 90, 10)


def moved(x=0.0, y=0.0, z=0.0, angle=0.0):
    cos, sin = np.cos(angle), np.sin(angle)
    return petsird.RigidTransformation(
        matrix=np.array([[cos, -sin, 0, x], [sin, cos, 0, y], [0, 0, 1, z]], "f4")
    )


def polygon(edges=EDGES, efficiencies=(), entry="headfirst", z=0.0):
    """The header of a ring of flat modules, and its crystals' centres."""
    corners = [
        petsird.Coordinate(c=((np.array(each) - 0.5) * PITCH).astype("f4")) for each in np.ndindex(2, 2, 2)
    ]
    places = [(RADIUS, (a - 2.5) * PITCH, (r - 2.5) * PITCH + z) for a in range(ACROSS) for r in range(RINGS)]
    turns = [moved(angle=2 * np.pi * n / MODULES) for n in range(MODULES)]
    elements = petsird.ReplicatedBoxSolidVolume(
        object=petsird.BoxSolidVolume(shape=petsird.BoxShape(corners=corners)),
        transforms=[moved(*place) for place in places],
    )
    modules = petsird.ReplicatedDetectorModule(
        object=petsird.DetectorModule(detecting_elements=elements), transforms=turns
    )
    scanner = petsird.ScannerInformation(
        scanner_geometry=petsird.ScannerGeometry(replicated_modules=[modules]),
        tof_bin_edges=[[petsird.BinEdges(edges=np.array(edges, "f4"))]],
        tof_resolution=[[30.0]],
        event_energy_bin_edges=[petsird.BinEdges(edges=np.array([430, 650], "f4"))],
    )
    scanner.detection_efficiencies.detection_bin_efficiencies = [[float(each) for each in efficiencies]]
    exam = petsird.ExamInformation()
    exam.patient_orientation.patient_gantry_relationship_code_sequence.code_meaning = entry
    exam.patient_orientation.patient_orientation_modifier_code_sequence.code_value = "40199007"
    centres = np.concatenate([np.array(places) @ turn.matrix[:, :3].T for turn in turns])
    return petsird.Header(scanner=scanner, exam=exam), centres


def block(start, stop, prompts, delayeds=()):
    def listed(events):
        return [
            [
                [
                    petsird.CoincidenceEvent(detection_bins=[a, b], tof_idx=t)
                    for a, b, t in np.array(events).tolist()
                ]
            ]
        ]

    interval = petsird.TimeInterval(start=start, stop=stop)
    return petsird.TimeBlock.EventTimeBlock(
        petsird.EventTimeBlock(
            time_interval=interval, prompt_events=listed(prompts), delayed_events=listed(delayeds)
        )
    )


def write(path, header, blocks, writer=None):
    with (writer or petsird.BinaryPETSIRDWriter)(str(path)) as file:
        file.write_header(header)
        file.write_time_blocks(iter(blocks))
    return path


def point_events(centres, source=SOURCE, edges=EDGES):
    """An event for each pair of crystals whose line passes within 4 mm of `source`."""
    first, second = np.tril_indices(len(centres), -1)
    paths = [np.linalg.norm(centres[each] - source, axis=1) for each in (first, second)]
    step = centres[second] - centres[first]
    near = np.linalg.norm(np.cross(source - centres[first], step), axis=1) < 4 * np.linalg.norm(step, axis=1)
    timing = np.digitize((paths[0] - paths[1]) / 2, edges) - 1  # PETSIRD stores (t1 - t2) c / 2
    return np.stack([first, second, timing], axis=1)[near]


def reconstructed(listmode, placement, **options):
    model = EventModel(listmode, placement.grid, **options)
    events = model.events()
    terms = {"multiplicative": events.multiplicative, "background": events.background}
    return reconstruct(events.projector, None, sensitivity=model.sensitivity(), method="osem", **terms).image


def centroid(image, affine):
    return affine[:3] @ [*np.average(np.argwhere(image > -1), axis=0, weights=image.ravel()), 1]


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The package's own example scanner, made smaller: a ring, and an insert with other timing and energy bins."""
    random.seed(0)
    ring = replace(
        generator.mtype0_def, num_crystals_per_module=(1, 2, 3), radius=90.0, module_spacing_along_axis=12.0
    )
    insert = replace(
        generator.mtype1_def, num_crystals_per_module=(1, 2, 4), radius=40.0, num_modules_along_ring=6
    )
    header = petsird.Header(scanner=generator.get_scanner_info([ring, insert]))
    given, rng = header.scanner.detection_efficiencies, np.random.default_rng(0)
    given.detection_bin_efficiencies = [
        rng.uniform(0.5, 1, len(each)).tolist() for each in given.detection_bin_efficiencies
    ]
    for table in (
        table for row in given.module_pair_efficiencies_vectors for vector in row for table in vector
    ):
        table.values = rng.uniform(0.5, 1, np.shape(table.values)).tolist()
    # As in its own files, the last row of events is listed twice.
    events = [
        [list(map(deepcopy, generator.get_events(header, (a, b), 40))) for b in range(a + 1)]
        for a in range(2)
    ]
    timed = petsird.EventTimeBlock(
        time_interval=petsird.TimeInterval(start=0, stop=5), prompt_events=[*events, events[-1]]
    )
    path = write(
        tmp_path_factory.mktemp("example") / "scan", header, [petsird.TimeBlock.EventTimeBlock(timed)]
    )
    return open_listmode(path), header.scanner, events


@pytest.mark.parametrize(("entry", "signs"), [("headfirst", (-1, -1, 1)), ("feet-first", (1, -1, -1))])
def test_a_point_source_is_reconstructed_at_its_patient_coordinates(tmp_path, entry, signs):
    header, centres = polygon(entry=entry, z=6.0)
    listmode = open_listmode(write(tmp_path / "scan", header, [block(0, 1, point_events(centres))]))
    placement = event_placement(listmode)
    assert centroid(reconstructed(listmode, placement), placement.affine) == pytest.approx(
        SOURCE * signs, abs=1.5
    )


def test_a_given_grid_and_the_gantrys_alignment_keep_the_coordinates(tmp_path):
    header, centres = polygon()
    header.scanner.gantry_alignment = moved(5, 0, 300)
    listmode = open_listmode(write(tmp_path / "scan", header, [block(0, 1, point_events(centres))]))
    affine = np.diag([4.0, 4.0, 4.0, 1.0])
    affine[:3, 3] = (-60, -20, 290)
    placement = event_placement(listmode, like=Volume(np.zeros((20, 18, 9)), affine))
    assert centroid(reconstructed(listmode, placement), placement.affine) == pytest.approx(
        (-31, 14, 309), abs=1.5
    )


@pytest.mark.parametrize("edges", [EDGES, EDGES + 20, EDGES - 30])
def test_time_of_flight_puts_each_event_near_its_source(tmp_path, edges):
    header, centres = polygon(edges)
    listmode = open_listmode(
        write(tmp_path / "scan", header, [block(0, 1, point_events(centres, edges=edges))])
    )
    placement = event_placement(listmode)
    projector = EventModel(listmode, placement.grid).events().projector
    image = projector.adjoint(np.ones(projector.out_shape))
    assert centroid(image, placement.affine) == pytest.approx(SOURCE * (-1, -1, 1), abs=2)


def test_an_event_from_the_other_end_is_the_same_event(tmp_path):
    header, _ = polygon()
    one, other = (
        next(open_listmode(write(tmp_path / "scan", header, [block(0, 1, [event])])).events())[0]
        for event in [(230, 3, 2), (3, 230, 6)]
    )
    assert one.tolist() == other.tolist()


def test_a_histogram_shows_the_source_at_the_same_place(tmp_path):
    header, centres = polygon()
    events = point_events(centres)
    listmode = open_listmode(write(tmp_path / "scan", header, [block(0, 1, events)]))
    layout = histogram_layout(listmode, span=3)
    assert (layout.scanner.rings, layout.scanner.detectors_per_ring, layout.tof.bins) == (6, 72, 9)
    scan, placement = histogram(listmode, layout), default_placement(layout, "HFS")
    assert scan.data.sum() == len(events)
    projector, factors = SinogramProjector(layout, placement.grid), efficiency_sinogram(listmode, layout)
    image = reconstruct(projector, scan.data, multiplicative=factors, method="osem").image
    for each in (image, projector.adjoint(scan.data)):  # a sinogram's z is 0 at the ring deepest in the bore
        assert centroid(each, placement.affine) == pytest.approx((-26, 14, 9 - 20), abs=2)


def test_efficiencies_attenuation_and_randoms_give_a_flat_cylinder(tmp_path):
    rng = np.random.default_rng(1)
    efficiencies = np.repeat(np.linspace(0.4, 1, MODULES), ACROSS * RINGS)
    header, centres = polygon([-200, 200], efficiencies)
    first, second = np.tril_indices(len(centres), -1)
    start, step = centres[first], centres[second] - centres[first]
    across = np.maximum(np.hypot(*step[:, :2].T), 1e-9)
    distance = np.where(
        across > 1e-3, np.abs(start[:, 0] * step[:, 1] - start[:, 1] * step[:, 0]) / across, RADIUS
    )
    chords = 2 * np.sqrt(np.maximum(50**2 - distance**2, 0)) * np.linalg.norm(step, axis=1) / across
    pairs = efficiencies[first] * efficiencies[second]
    trues, randoms = 0.1 * pairs * chords * np.exp(-0.0096 * chords), 0.3 * pairs
    events = np.stack([first, second, 0 * first], axis=1)
    prompts, delayeds = (events.repeat(rng.poisson(mean), axis=0) for mean in (trues + randoms, randoms))
    listmode = open_listmode(write(tmp_path / "scan", header, [block(0, 1, prompts, delayeds)]))
    placement = event_placement(listmode, voxel_size=8)
    fine = event_placement(listmode, voxel_size=(2, 2, 4)).grid
    mu = np.broadcast_to(
        0.0096 * (np.hypot(fine.centres(0)[:, None], fine.centres(1)) < 50)[..., None], fine.shape
    )
    image = reconstructed(listmode, placement, mu=mu, mu_grid=fine)[:, :, 2:-2].mean(axis=2)
    x, y = placement.grid.centres(0)[:, None], placement.grid.centres(1)
    radius = np.hypot(x, y)
    assert image[radius < 25].mean() == pytest.approx(0.1, rel=0.04)
    for side in (np.sign(x + 0 * y), np.sign(y + 0 * x)):  # the efficiencies rise around the ring
        halves = [8**2 * (image * (1 + sign * side) / 2).sum() for sign in (-1, 1)]
        assert halves == pytest.approx([0.1 * np.pi * 50**2 / 2] * 2, rel=0.03)
    assert image[radius > 62].mean() < 0.003


def test_positions_and_efficiencies_agree_with_the_packages_helpers(example):
    listmode, scanner, events = example
    read, crystals = next(listmode.events())[0], listmode.crystals
    written = [((a, b), event) for a in range(2) for b in range(a + 1) for event in events[a][b]]
    wanted = [helpers.get_detection_efficiency(scanner, pair, event) for pair, event in written]
    assert crystals.efficiency(read["first"], read["second"]) == pytest.approx(wanted, rel=1e-5)
    for (pair, event), second in zip(written, read["second"], strict=True):
        expanded = helpers.expand_detection_bin(scanner, pair[1], event.detection_bins[1])
        centre = np.mean(
            [each.c for each in geometry.get_detecting_box(scanner, pair[1], expanded).corners], axis=0
        )
        assert crystals.positions[second] + crystals.centre == pytest.approx(centre * (1, 1, -1), abs=1e-3)


def test_a_lines_efficiency_sums_its_energy_windows(example):
    listmode, scanner, _ = example
    first, second, total = next(listmode.crystals.lines())
    insert = int(listmode.crystals.type_starts[1])
    for one, other, value in list(zip(first.tolist(), second.tolist(), total, strict=True))[::997]:
        kinds = (int(one >= insert), int(other >= insert))
        bins = [range(each, each + 3) if each < insert else [each - insert] for each in (one, other)]
        wanted = sum(helpers.get_detection_efficiency(scanner, kinds, a, b) for a in bins[0] for b in bins[1])
        assert value == pytest.approx(wanted, rel=1e-5)


def test_several_kinds_of_timing_make_one_projector(example):
    listmode, rng = example[0], np.random.default_rng(0)
    placement = event_placement(listmode, voxel_size=6)
    projector = EventModel(listmode, placement.grid).events().projector
    image, values = rng.normal(size=projector.in_shape), rng.normal(size=120)
    assert projector(image) @ values == pytest.approx((image * projector.adjoint(values)).sum(), rel=1e-3)
    subsets = projector.subsets(50)
    assert sum(subset.projector.out_shape[0] for subset in subsets) == 120
    for subset in subsets:
        assert np.allclose(subset.projector(image), subset.select(projector(image)), atol=1e-4)
    assert np.isfinite(reconstructed(listmode, placement, fwhm=4.0)).all()


@pytest.mark.parametrize("writer", ["BinaryPETSIRDWriter", "NDJsonPETSIRDWriter"])
def test_each_count_lands_in_one_frame(tmp_path, writer):
    times = [0] * 7 + [99] * 4 + [200] + [299] * 8
    blocks = [block(time, time + 1, [(216 + n, n, 4)], [(220, n, 0)]) for n, time in enumerate(times)]
    path = write(tmp_path / "scan", polygon()[0], blocks, getattr(petsird, writer))
    assert is_listmode(path)
    assert describe_listmode(path)["frame"] == {"start": 0, "duration": 0.3}
    listmode, frames = open_listmode(path), parse_frames("3x0.1")
    scans = [histogram(listmode, listmode.layout, frame) for frame in frames]
    assert [(scan.data.sum(), scan.delayeds.sum()) for scan in scans] == [(11, 11), (0, 0), (9, 9)]
    model = EventModel(listmode, event_placement(listmode).grid)
    assert [model.events(frame).projector.out_shape for frame in frames] == [(11,), (0,), (9,)]


def test_a_short_file_is_read_as_far_as_it_goes(tmp_path, caplog):
    path = write(tmp_path / "scan", polygon()[0], [block(n, n + 1, [(230, 3, 4)] * 10) for n in range(5)])
    whole = path.read_bytes()
    path.write_bytes(whole[:-20])
    listmode = open_listmode(path)
    assert (listmode.prompts, listmode.frame) == (40, Frame(0, 0.004))
    assert "as far as it goes" in caplog.text
    for length in (0, 3, 7, 500, len(whole) - 1000):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError):
            open_listmode(path)
    path.write_bytes(whole.replace(b"tofIdx", b"tofBin"))
    with pytest.raises(InputError, match="another version"):
        open_listmode(path)


def test_refusals(tmp_path):
    def bed(z):
        return petsird.TimeBlock.BedMovementTimeBlock(petsird.BedMovementTimeBlock(transform=moved(z=z)))

    good = block(0, 1, [(230, 3, 4)])
    cases = [
        (polygon(), [block(0, 1, [(432, 3, 4)])], "does not describe"),
        (polygon(), [block(0, 1, [(230, 3, 9)])], "does not describe"),
        (polygon(), [bed(0), good, bed(10)], "bed moves"),
        (polygon(), [], "no prompt"),
        (polygon(efficiencies=[1, 2]), [good], "efficiencies"),
        ((petsird.Header(), None), [good], "no detectors"),
    ]
    for (header, _), blocks, cause in cases:
        with pytest.raises(InputError, match=cause):
            open_listmode(write(tmp_path / "scan", header, blocks))
