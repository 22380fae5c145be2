"""The paper's MKREM in a PyTomography pipeline. Our projector is its system matrix, so parallelproj is not needed."""

import torch
from pytomography.algorithms import OSEM
from pytomography.callbacks import Callback
from pytomography.likelihoods import PoissonLogLikelihood

from mkrem_adapters.hosts.pytomography import MKREM, as_system_matrix
from mkrem_plugin import DictionaryPrior, GaussianKernel, GraphLaplacianPrior, ImageGrid
from mkrem_plugin.evaluation import brain_phantom, mse, simulate

phantom = brain_phantom(ImageGrid((72, 72), 3.0))
scan = simulate(phantom, counts=100_000)
system_matrix = as_system_matrix(scan.projector, multiplicative=scan.multiplicative)
likelihood = PoissonLogLikelihood(
    system_matrix, torch.as_tensor(scan.prompts), torch.as_tensor(scan.background)
)


class Errors(Callback):
    def __init__(self):
        self.values = []

    def run(self, object, n_iter, n_subset):
        self.values.append(mse(object[..., 0].cpu().numpy(), phantom.activity))
        return object


errors = Errors()
OSEM(likelihood)(n_iters=8, n_subsets=6, callback=errors)
print(f"OSEM at its best subiteration: MSE {min(errors.values):.3f}")

# The lines to change. A prior's weight is in units of sensitivity over activity.
unit = (
    float(system_matrix.compute_normalization_factor().median())
    / phantom.activity[phantom.activity > 0].mean()
)
kernel = GaussianKernel(phantom.guide, window=3)
priors = [
    DictionaryPrior(phantom.guide, beta=0.01 * unit),
    GraphLaplacianPrior(phantom.guide, beta=0.2 * unit, voxel_size=3.0),
]
algorithm = MKREM(likelihood, kernel=kernel @ kernel, priors=priors)

errors = Errors()
algorithm(n_iters=8, n_subsets=6, callback=errors)
print(f"MKREM at its end: MSE {errors.values[-1]:.3f}")
