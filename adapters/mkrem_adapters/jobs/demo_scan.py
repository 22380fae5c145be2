"""The files of a small simulated scan, on which a newcomer can try every command."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mkrem_adapters.formats.images import write_image
from mkrem_adapters.formats.placement import grid_of
from mkrem_adapters.formats.scan import Acquisition
from mkrem_adapters.formats.sinograms import write_sinogram
from mkrem_adapters.formats.tables import write_table
from mkrem_adapters.formats.volume import Volume
from mkrem_plugin.arrays import Array
from mkrem_plugin.evaluation import Phantom, brain_phantom
from mkrem_plugin.geometry import ImageGrid, Scanner, SinogramLayout
from mkrem_plugin.projectors import GaussianBlur, SinogramProjector

_GRID = ImageGrid((72, 84, 31), 2.5)
_SCANNER = Scanner(rings=16, detectors_per_ring=192, radius=170.0, ring_spacing=5.0)
_TRUES, _BACKGROUND, _FWHM = 3e6, 1e6, 4.0
_POSITION = "HFS"


@dataclass(frozen=True)
class DemoScan:
    """Sinograms, a mu-map, a T1, labels and the truth, each by its file's name."""

    layout: SinogramLayout
    sinograms: dict[str, Array]
    images: dict[str, Volume]
    regions: list[str]

    def write(self, folder: Path) -> None:
        for name, volume in self.images.items():
            write_image(volume, folder / f"{name}.nii.gz")
        write_table(
            folder / "dseg.tsv",
            [{"index": index, "name": name} for index, name in enumerate(self.regions, 1)],
        )
        acquisition = Acquisition(patient_position=_POSITION)
        for name, values in self.sinograms.items():
            write_sinogram(
                values.astype(np.float32), self.layout, folder / f"{name}.hs", acquisition=acquisition
            )


def simulate_demo_scan(seed: int) -> DemoScan:
    """Its factors make the image come out in the truth's units."""
    phantom, random = brain_phantom(_GRID), np.random.default_rng(seed)
    affine = np.diag([*_GRID.voxel_size, 1.0])
    affine[:3, 3] = *_GRID.origin[:2], -(_SCANNER.rings - 1) * _SCANNER.ring_spacing  # the top is in ring 0
    regions = _regions(phantom)
    labels = np.select(list(regions.values()), range(1, len(regions) + 1))
    images = {
        "truth": Volume(phantom.activity, affine, modality="PT"),
        "t1": Volume(phantom.guide, affine, modality="MR"),
        "mu": Volume(10 * phantom.attenuation, affine),
        "dseg": Volume(labels.astype(np.float32), affine),
    }
    layout = SinogramLayout.from_span(_SCANNER, bins=95, span=3, max_ring_difference=7)
    placement = grid_of(images["truth"], layout, _POSITION)
    project = SinogramProjector(layout, placement.grid)
    blur = GaussianBlur(placement.grid.shape, placement.grid.voxel_size, _FWHM)
    survival = np.exp(-project(placement.data_of(images["mu"]) / 10))
    lines = survival * project(blur(placement.data_of(images["truth"])))
    efficiencies = random.uniform(0.8, 1.2, layout.shape) * _TRUES / lines.sum(dtype=float)
    background = np.full(layout.shape, _BACKGROUND / lines.size)
    sinograms = {
        "prompts": random.poisson(efficiencies * lines + background),
        "efficiencies": efficiencies,
        "background": background,
    }
    return DemoScan(layout, sinograms, images, list(regions))


def _regions(phantom: Phantom) -> dict[str, Array]:
    """A voxel belongs to the first that holds it."""
    is_right = (_GRID.centres(0) > 0)[:, None, None]
    return {
        "Lesion": phantom.lesion,
        "Left grey matter": (phantom.grey > 0.5) & ~is_right,
        "Right grey matter": (phantom.grey > 0.5) & is_right,
        "White matter": phantom.white > 0.5,
    }
