"""A SIRF script for kernel EM, with MKREM in the place of `KOSMAPOSLReconstructor`. Needs SIRF with STIR."""

import numpy as np
import sirf.STIR as pet

from mkrem_adapters.hosts.stir import MKREMReconstructor
from mkrem_plugin import ImageGrid
from mkrem_plugin.evaluation import brain_phantom, mse

pet.set_verbosity(0)
pet.AcquisitionData.set_storage_scheme("memory")

# SIRF simulates a scan of the project's phantom. Its arrays are indexed [z, y, x].
template = pet.AcquisitionData("ECAT 931", span=1, max_ring_diff=2, view_mash_factor=2)
ones = template.create_uniform_image(1, xy=71)
phantom = brain_phantom(ImageGrid(ones.shape[::-1], ones.voxel_sizes()[::-1])).with_lesion(diameter=16)
truth, t1 = (ones.clone().fill(image.T.copy()) for image in (phantom.activity, phantom.guide))
model = pet.AcquisitionModelUsingRayTracingMatrix()
model.set_up(template, ones)
lines = model.forward(truth).as_array()
counts_per_unit = 1e6 / lines.sum()
prompts = template.get_uniform_copy(0).fill(np.random.default_rng(0).poisson(counts_per_unit * lines))

for name, recon in {"OSEM": pet.OSMAPOSLReconstructor(), "MKREM": MKREMReconstructor()}.items():
    recon.set_objective_function(pet.make_Poisson_loglikelihood(prompts, acq_model=model))
    recon.set_input(prompts)
    if name == "MKREM":
        recon.set_anatomical_prior(t1)
    else:
        recon.set_num_subsets(4)
        recon.set_num_subiterations(12)
    recon.set_up(ones)
    recon.set_current_estimate(ones)
    recon.process()
    print(f"{name}: MSE {mse(recon.get_output().as_array() / counts_per_unit, truth.as_array()):.3f}")
