"""mkrem beside STIR, which is called through SIRF: python benchmarks/against_stir.py [kem] [scatter] [--norm FILE]

`kem` is the default against their kernel method, and `scatter` is single scatter. FILE is a real mMR's norm.n.hdr.
"""

import argparse
import contextlib
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import sirf.STIR as pet
from brains import DATA
from measure import print_table, timed

from mkrem_adapters import grid_of, read_image, read_sinogram, resample
from mkrem_adapters.formats.raw import read_norm
from mkrem_adapters.hosts.stir import as_image_data, as_volume
from mkrem_plugin import ImageGrid, SinogramProjector, reconstruct, simulate_scatter
from mkrem_plugin.corrections.normalisation import normalisation_factors
from mkrem_plugin.corrections.scatter import EnergyWindow
from mkrem_plugin.evaluation import brain_phantom, lesion_recovery, mse

BRAIN = DATA / "stir-brain"
SCATTER_HEADER = """!INTERFILE :=
!imaging modality := PT
name of data file := blank.s
originating system := Userdefined
!type of data := PET
patient orientation := head_in
patient rotation := supine
imagedata byte order := LITTLEENDIAN
!PET data type := Emission
applied corrections := {None}
!number format := float
!number of bytes per pixel := 4
number of dimensions := 4
matrix axis label [4] := segment
!matrix size [4] := 1
matrix axis label [3] := view
!matrix size [3] := 32
matrix axis label [2] := axial coordinate
!matrix size [2] := {16}
matrix axis label [1] := tangential coordinate
!matrix size [1] := 35
minimum ring difference per segment := {0}
maximum ring difference per segment := {0}
number of energy windows := 1
energy window lower level[1] := 430
energy window upper level[1] := 610
Scanner parameters :=
Scanner type := Userdefined
Number of rings := 16
Number of detectors per ring := 64
Inner ring diameter (cm) := 66
Average depth of interaction (cm) := 0
Distance between rings (cm) := 1.6
Default bin size (cm) := 1.6
View offset (degrees) := 0
Maximum number of non-arc-corrected bins := 35
Default number of arc-corrected bins := 35
Energy resolution := 0.145
Reference energy (in keV) := 511
End scanner parameters :=
!END OF INTERFILE :=
"""


def their_kem(prompts: Any, model: Any, ones: Any, guide: Any) -> Any:
    """With the settings that the truth showed to be best: see the scan's expected.json."""
    recon = pet.KOSMAPOSLReconstructor()
    recon.set_objective_function(pet.make_Poisson_loglikelihood(prompts, acq_model=model))
    recon.set_input(prompts)
    recon.set_anatomical_prior(guide)
    settings = {"num_subsets": 7, "num_subiterations": 63, "num_neighbours": 7, "num_non_zero_features": 1}
    for name, value in (
        settings | {"sigma_m": 0.1, "sigma_dm": 5, "hybrid": False, "only_2D": False}
    ).items():
        getattr(recon, f"set_{name}")(value)
    recon.disable_output()
    recon.set_up(ones)
    recon.set_current_estimate(ones)
    recon.process()
    return recon.compute_kernelised_image(*[recon.get_current_estimate()] * 2)


def report_kem() -> None:
    prompts, factors, additive = (
        pet.AcquisitionData(str(BRAIN / f"{name}.hs")) for name in ("prompts", "multiplicative", "additive")
    )
    ones, t1 = pet.ImageData(str(BRAIN / "osem.hv")).fill(1), read_image(BRAIN / "t1.nii.gz")
    guide, model = as_image_data(t1, ones), pet.AcquisitionModelUsingRayTracingMatrix()
    model.set_num_tangential_LORs(5)
    model.set_acquisition_sensitivity(pet.AcquisitionSensitivityModel(factors))
    model.set_additive_term(additive)
    model.set_up(prompts, ones)
    scan = read_sinogram(BRAIN / "prompts.hs")
    placement = grid_of(read_image(BRAIN / "osem.hv"), scan.layout, scan.patient_position)
    truth, lesion = (placement.data_of(read_image(BRAIN / f"{name}.hv")) for name in ("truth", "lesion"))
    terms = {name: read_sinogram(BRAIN / f"{name}.hs").data for name in ("multiplicative", "additive")}
    in_view = np.hypot(placement.grid.centres(0)[:, None], placement.grid.centres(1))[..., None] < 108

    def ours() -> Any:
        projector, own_guide = (
            SinogramProjector(scan.layout, placement.grid),
            resample(t1, truth.shape, placement.affine),
        )
        return placement.grid.voxel_size[0] * reconstruct(projector, scan.data, own_guide, **terms).image

    ours()  # compiles
    methods = {
        "mkrem, its own projector": ours,
        "mkrem, SIRF's projector": lambda: placement.data_of(
            as_volume(reconstruct(model, prompts, guide).image)
        ),
        # Their kernel method leaves a bright rim outside the field of view, which is not held against it.
        "STIR's KEM": lambda: in_view * placement.data_of(as_volume(their_kem(prompts, model, ones, guide))),
    }
    rows = []
    for name, method in methods.items():
        image, seconds = timed(method)
        rows.append([name, seconds, mse(image, truth), lesion_recovery(image, truth, lesion > 0)])
    print_table("The scan that STIR simulated.", ["Method", "Seconds", "MSE", "Lesion"], rows)


def report_scatter(folder: Path) -> None:
    """STIR simulates each line of a coarse scanner, with a scatter point in each voxel of a coarse image."""
    (folder / "blank.hs").write_text(SCATTER_HEADER)
    np.zeros((16, 32, 35), "<f4").tofile(folder / "blank.s")
    template, layout = (
        pet.AcquisitionData(str(folder / "blank.hs")),
        read_sinogram(folder / "blank.hs").layout,
    )
    image = template.create_uniform_image().zoom_image(zooms=(1, 2, 2), size=(31, 33, 33))
    grid = ImageGrid(image.shape[::-1], image.voxel_sizes()[::-1])
    head = brain_phantom(grid)
    x, y, z = np.meshgrid(*map(grid.centres, range(3)), indexing="ij")
    cylinder = (np.hypot(x - 15, y) < 100) * (np.abs(z) < 95) * np.float32(1)
    rows = []
    for name, (activity, mu) in {
        "Cylinder": (cylinder, 0.0096 * cylinder),
        "Head": (head.activity, head.attenuation),
    }.items():
        source, matter = (image.clone().fill(values.T.copy()) for values in (activity, 10 * mu))

        def stirs(source: Any = source, matter: Any = matter) -> Any:
            simulator = pet.SingleScatterSimulator()
            simulator.set_attenuation_image(matter)
            simulator.set_up(template, source)
            return simulator.forward(source).as_array()[0]

        placement = grid_of(as_volume(source), layout, "HFS")
        volumes = (
            placement.data_of(as_volume(source)),
            placement.data_of(as_volume(matter)) / 10,
            placement.grid,
        )

        def ours(volumes: Any = volumes) -> Any:
            return np.asarray(
                simulate_scatter(layout, *volumes, energy=EnergyWindow(430, 610, 0.145)).sinogram(layout)
            )

        ours()  # compiles
        (theirs, slow), (own, fast) = timed(stirs), timed(ours)
        scaled = own * np.vdot(own, theirs) / np.vdot(own, own)
        rows.append(
            [name, float(np.linalg.norm(scaled - theirs) / np.linalg.norm(theirs)), slow, fast, slow / fast]
        )
    print_table(
        "Single scatter.", ["Object", "Relative L2 after one scale", "STIR, s", "mkrem, s", "Ratio"], rows
    )


def report_norm(path: Path, folder: Path) -> None:
    ones = pet.AcquisitionData("Siemens mMR", span=11, max_ring_diff=60).fill(1)
    sensitivity = pet.AcquisitionSensitivityModel(str(path))
    sensitivity.set_up(ones)
    sensitivity.forward(ones).write(str(folder / "efficiencies.hs"))
    stirs = read_sinogram(folder / "efficiencies.hs")
    theirs, ours = (
        np.asarray(stirs.data),
        np.asarray(normalisation_factors(stirs.layout, read_norm(path).components)),
    )
    live = theirs > 1e-10
    ratios = ours[live] / theirs[live]
    rows = [
        [float(np.median(ratios)), float(np.abs(ratios - 1).max()), int(np.count_nonzero(live != (ours > 0)))]
    ]
    print_table(
        "Efficiencies over STIR's.", ["Median", "Largest deviation from 1", "Gap bins that differ"], rows
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help="kem, scatter, or both")
    parser.add_argument("--norm", type=lambda text: Path(text).absolute())
    arguments = parser.parse_args()
    pet.set_verbosity(0)
    pet.AcquisitionData.set_storage_scheme("memory")
    # STIR's kernel method writes an image for each update into the working folder, even with its output disabled.
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        if "kem" in arguments.parts:
            report_kem()
        if "scatter" in arguments.parts:
            report_scatter(Path(scratch))
        if arguments.norm:
            report_norm(arguments.norm, Path(scratch))
