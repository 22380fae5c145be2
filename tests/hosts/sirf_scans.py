"""A small scan that SIRF itself simulates. Importing this skips the test module where SIRF is absent."""

from types import SimpleNamespace

import numpy as np
import pytest

from hosts.toys import counted

pet = pytest.importorskip("sirf.STIR", reason="SIRF is not on PyPI, and is not installed")
pet.set_verbosity(0)

HEADER = """!INTERFILE :=
!imaging modality := PT
name of data file := blank.s
originating system := Userdefined
!type of data := PET
patient orientation := {orientation}
patient rotation := {rotation}
imagedata byte order := LITTLEENDIAN
!PET data type := Emission
applied corrections := {{None}}
!number format := float
!number of bytes per pixel := 4
number of dimensions := {dimensions}
{timing_axis}
matrix axis label [4] := segment
!matrix size [4] := 3
matrix axis label [3] := view
!matrix size [3] := 32
matrix axis label [2] := axial coordinate
!matrix size [2] := {{7,11,7}}
matrix axis label [1] := tangential coordinate
!matrix size [1] := 27
minimum ring difference per segment := {{-4,-1,2}}
maximum ring difference per segment := {{-2,1,4}}
Scanner parameters :=
Scanner type := Userdefined
Number of rings := 6
Number of detectors per ring := 64
Inner ring diameter (cm) := 16
Average depth of interaction (cm) := 0
Distance between rings (cm) := 0.6
Default bin size (cm) := 0.4
View offset (degrees) := 0
Maximum number of non-arc-corrected bins := 27
Default number of arc-corrected bins := 27
{timing}
End scanner parameters :=
!END OF INTERFILE :=
"""
TIMING_AXIS = "matrix axis label [5] := timing positions\n!matrix size [5] := 3\nTOF mashing factor := 1"
TIMING = """Maximum number of (unmashed) TOF time bins := 3
Size of unmashed TOF time bins (ps) := 300
TOF timing resolution (ps) := 300"""


def blank(folder, position="HFS", *, timed=False):
    """An empty sinogram, and an image of ones for it."""
    header = HEADER.format(
        orientation={"HF": "head_in", "FF": "feet_in"}[position[:2]],
        rotation={"S": "supine", "P": "prone"}[position[2]],
        dimensions=5 if timed else 4,
        timing_axis=TIMING_AXIS * timed,
        timing=TIMING * timed,
    )
    (folder / "blank.hs").write_text(header)
    np.zeros((3 if timed else 1, 25, 32, 27), "<f4").tofile(folder / "blank.s")
    sinogram = pet.AcquisitionData(str(folder / "blank.hs"))
    # `create_uniform_image(xy=25)` would drop the patient's position.
    return sinogram, sinogram.create_uniform_image().zoom_image(size=(11, 25, 25)).fill(1)


def filled(template, values):
    return template.get_uniform_copy(0).fill(np.asarray(values, np.float32))


def model_of(sinogram, image, *, sensitivity=None, additive=None, background=None):
    model = pet.AcquisitionModelUsingRayTracingMatrix()
    if sensitivity is not None:
        model.set_acquisition_sensitivity(sensitivity)
    if additive is not None:
        model.set_additive_term(additive)
    if background is not None:
        model.set_background_term(background)
    model.set_up(sinogram, image)
    return model


def simulated(folder, position="HFS", *, timed=False):
    """With uneven factors, gaps, and both an additive and a background term. Nothing in it is symmetric."""
    sinogram, ones = blank(folder, position, timed=timed)
    z, y, x = np.indices(ones.shape)
    body, spot = np.hypot(y - 12, x - 12) < 9, np.hypot(y - 9, x - 15) + np.abs(z - 4) < 5
    random = np.random.default_rng(0)
    factors = random.uniform(0.3, 1, sinogram.shape[1:]) * (random.random(sinogram.shape[1:]) > 0.1)
    factors = np.broadcast_to(factors, sinogram.shape)
    scan = SimpleNamespace(
        ones=ones,
        truth=filled(ones, body + 3.0 * (spot & body)),
        guide=filled(ones, 2.0 * body - (spot & body) + 0.02 * random.standard_normal(body.shape)),
        factors=filled(sinogram, factors),
        additive=filled(sinogram, random.uniform(1, 3, sinogram.shape)),
        background=filled(sinogram, random.uniform(0, 2, sinogram.shape) * (factors > 0)),
    )
    scan.model = model_of(
        sinogram,
        ones,
        sensitivity=pet.AcquisitionSensitivityModel(scan.factors),
        additive=scan.additive,
        background=scan.background,
    )
    scan.prompts = filled(sinogram, counted(scan.model.forward(scan.truth).as_array()))
    return scan


def prepared(recon, scan, subsets=None, subiterations=None, model=None):
    """The lines that a script for any of SIRF's iterative reconstructors has."""
    recon.set_objective_function(pet.make_Poisson_loglikelihood(scan.prompts, acq_model=model or scan.model))
    recon.set_input(scan.prompts)
    if subsets:
        recon.set_num_subsets(subsets)
    if subiterations:
        recon.set_num_subiterations(subiterations)
    return recon


def processed(recon, start):
    recon.set_up(start)
    recon.set_current_estimate(start)
    recon.process()
    return recon.get_output()
