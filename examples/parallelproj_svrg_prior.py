"""The tissue prior in a parallelproj SVRG loop. Needs parallelproj 2."""

import numpy as np
from parallelproj.functions import C2AffineObjective, NegPoissonLogL
from parallelproj.operators import CompositeLinearOperator, ElementwiseMultiplicationOperator
from parallelproj.projectors import ParallelViewProjector2D

from mkrem_adapters.hosts.parallelproj import as_function
from mkrem_plugin import ImageGrid, Pieces
from mkrem_plugin.evaluation import brain_phantom, mse

SUBSETS, EPOCHS = 8, 16

grid = ImageGrid((72, 72), 3.0)
phantom = brain_phantom(grid)
radial = np.linspace(-156, 156, 105, dtype=np.float32)
angles = np.linspace(0, np.pi, 96, endpoint=False, dtype=np.float32)
random = np.random.default_rng(0)

models, counts, data_terms = [], [], []
sensitivity = np.zeros(grid.shape, np.float32)
for first in range(SUBSETS):
    projector = ParallelViewProjector2D(
        grid.shape, radial, angles[first::SUBSETS], 300.0, grid.origin, grid.voxel_size
    )
    factors = ElementwiseMultiplicationOperator(0.2 * np.exp(-projector(phantom.attenuation)))
    model = CompositeLinearOperator((factors, projector))
    background = np.full(model.out_shape, 1.0, np.float32)
    prompts = random.poisson(model(phantom.activity) + background).astype(np.float32)
    models.append(model)
    counts.append(prompts)
    data_terms.append(C2AffineObjective(NegPoissonLogL(prompts), model, background))
    sensitivity += model.adjoint(np.ones_like(prompts))


def svrg(regulariser, subset_regulariser):
    objectives = [term + subset_regulariser for term in data_terms]
    x = np.ones(grid.shape, np.float32)
    for epoch in range(EPOCHS):
        if epoch % 2 == 0:
            snapshots = [objective.gradient(x) for objective in objectives]
            whole = sum(snapshots)
            step = (x + 0.01) / (sensitivity + 2 * regulariser.hessian_diag_vec_prod(x, x))
        for index in random.permutation(SUBSETS):
            gradient = SUBSETS * (objectives[index].gradient(x) - snapshots[index]) + whole
            x = np.maximum(x - step * gradient, 0)
    return x


# The lines to change: both of the loop's regularisers come from one prior, whose strength comes from the scan.
prior = Pieces(models, counts, phantom.guide, background=1.0).prior()
image = svrg(as_function(prior), as_function(prior, beta=1 / SUBSETS))

unused = as_function(prior, beta=0)
print(f"SVRG without a prior: MSE {mse(svrg(unused, unused), phantom.activity):.3f}")
print(f"SVRG with the tissue prior: MSE {mse(image, phantom.activity):.3f}")
