"""The default method, and the tissue prior, in PyTomography. Our projector is its system matrix."""

import torch
from pytomography.algorithms import BSREM, OSEM
from pytomography.callbacks import Callback
from pytomography.likelihoods import PoissonLogLikelihood

from mkrem_adapters.hosts.pytomography import MKREM, as_prior, as_system_matrix
from mkrem_plugin import ImageGrid, Pieces
from mkrem_plugin.evaluation import brain_phantom, mse, simulate

phantom = brain_phantom(ImageGrid((72, 72), 3.0))
scan = simulate(phantom, counts=100_000)
system_matrix = as_system_matrix(scan.projector, multiplicative=scan.multiplicative)
prompts, background = torch.as_tensor(scan.prompts), torch.as_tensor(scan.background)
likelihood = PoissonLogLikelihood(system_matrix, prompts, background)
mr_image = phantom.guide[..., None]  # PyTomography's images have three axes


class Errors(Callback):
    def __init__(self):
        self.values = []

    def run(self, object, n_iter, n_subset):
        self.values.append(mse(object[..., 0].cpu().numpy(), phantom.activity))
        return object


errors = Errors()
OSEM(likelihood)(n_iters=8, n_subsets=6, callback=errors)
print(f"OSEM at its best subiteration: MSE {min(errors.values):.3f}")

# Keep PyTomography's algorithm, and swap its prior.
prior = Pieces(system_matrix, prompts, mr_image, additive=background).prior()
BSREM(likelihood, prior=as_prior(prior))(n_iters=20, n_subsets=6, callback=errors)
print(f"BSREM with the tissue prior: MSE {errors.values[-1]:.3f}")

# Or swap the algorithm.
MKREM(likelihood, guide=mr_image)(callback=errors)
print(f"MKREM: MSE {errors.values[-1]:.3f}")
