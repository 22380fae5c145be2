"""Five priors in one unchanged loop, each with its strength from the scan. It draws them in five_priors.png."""

import numpy as np
from matplotlib.figure import Figure

from mkrem_plugin import ImageGrid, Pieces
from mkrem_plugin.evaluation import brain_phantom, lesion_recovery, mse, simulate

phantom = brain_phantom(ImageGrid((88, 88), 2.5)).with_lesion(diameter=12)
scan = simulate(phantom, counts=200_000)
project, factors = scan.projector, scan.multiplicative


def penalised_reconstruction(prior, iterations=300):
    """Gradient descent, preconditioned by EM's step and the prior's curvature."""
    x, sensitivity = np.float32(project.field_of_view()), project.adjoint(factors)
    for _ in range(iterations):
        ratio = scan.prompts / (factors * project(x) + scan.background)
        gradient = sensitivity - project.adjoint(factors * ratio) + prior.gradient(x)
        x = np.maximum(x - gradient * x / (sensitivity + x * prior.curvature(x) + 1e-9), 0.1 * x)
    return x


pieces = Pieces(project, scan.prompts, phantom.guide, multiplicative=factors, background=scan.background)
panels = {"Truth; the MR lacks the lesion": scan.truth}
for name in ("quadratic", "rdp", "bowsher", "graph", "tissue"):
    image = penalised_reconstruction(pieces.prior(name))
    recovery = lesion_recovery(image, scan.truth, phantom.lesion)
    title = f"{name}: MSE {mse(image, scan.truth):.3f} and lesion {recovery:.2f}"
    panels[title] = image
    print(title)

figure = Figure((18, 3.4), layout="tight")
for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
    axes.imshow(image.T, cmap="gray_r", vmin=0, vmax=scan.truth.max(), origin="lower")
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()
figure.savefig("five_priors.png")
