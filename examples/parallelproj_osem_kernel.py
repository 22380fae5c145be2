"""Our kernel in a parallelproj OSEM loop, which makes it kernel EM. Needs parallelproj 1 or 2.

Kernel EM weakens a lesion that the MR does not show. parallelproj_svrg_prior.py has a prior that keeps it.
"""

import array_api_compat.numpy as xp
import numpy as np
from parallelproj.operators import CompositeLinearOperator, ElementwiseMultiplicationOperator
from parallelproj.pet_lors import RegularPolygonPETLORDescriptor
from parallelproj.pet_scanners import RegularPolygonPETScannerGeometry
from parallelproj.projectors import RegularPolygonPETProjector

from mkrem_adapters.hosts.parallelproj import as_operator
from mkrem_plugin import ImageGrid, Pieces
from mkrem_plugin.evaluation import brain_phantom, mse

SUBSETS, BACKGROUND = 6, 0.2

grid = ImageGrid((56, 56, 3), 4.0)
phantom = brain_phantom(grid)
scanner = RegularPolygonPETScannerGeometry(
    xp,
    "cpu",
    radius=200.0,
    num_sides=24,
    num_lor_endpoints_per_side=8,
    lor_spacing=6.5,
    ring_positions=xp.asarray([-4.0, 0.0, 4.0]),
    symmetry_axis=2,
)
lines = RegularPolygonPETLORDescriptor(scanner, radial_trim=35)
random = np.random.default_rng(0)

models, prompts = [], []
for views in lines.get_distributed_views_and_slices(SUBSETS, 3)[0]:
    projector = RegularPolygonPETProjector(lines, grid.shape, grid.voxel_size, views=views)
    factors = ElementwiseMultiplicationOperator(0.03 * np.exp(-projector(phantom.attenuation)))
    models.append(CompositeLinearOperator((factors, projector)))
    prompts.append(random.poisson(models[-1](phantom.activity) + BACKGROUND).astype(np.float32))


def osem(models, iterations):
    x = np.ones(grid.shape, np.float32)
    sensitivities = [model.adjoint(np.ones(model.out_shape, np.float32)) for model in models]
    for _ in range(iterations):
        for model, counts, sensitivity in zip(models, prompts, sensitivities, strict=True):
            x *= model.adjoint(counts / (model(x) + BACKGROUND)) / sensitivity
    return x


print(f"OSEM: MSE {mse(osem(models, 4), phantom.activity):.3f}")

# The three lines to add. The loop now finds coefficients, and the kernel turns them into the image.
kernel = as_operator(Pieces(models, prompts, phantom.guide, background=BACKGROUND).kernel())
models = [CompositeLinearOperator((model, kernel)) for model in models]
image = kernel(osem(models, 4))

print(f"KEM: MSE {mse(image, phantom.activity):.3f}")
