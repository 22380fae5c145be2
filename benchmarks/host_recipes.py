"""The recipes of the hosts' pages on the demo scan: error, lesion recovery, and calls of the projector.

python benchmarks/host_recipes.py [own] [pytomography] [parallelproj] [sirf] [--seed N] [--figure FILE]
python benchmarks/host_recipes.py volunteer

Every projector models the scanner's PSF. parallelproj computes the scan's own LORs. STIR cannot take the scan's grid,
whose centre lies between voxels, so there SIRF simulates the same phantom, scanner and counts anew. The second form
scores the default on the volunteer of ../shared/patients, through a projector without subsets.
"""

import argparse
import logging
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from brains import DATA
from matplotlib.figure import Figure
from measure import print_table
from scipy import optimize

from mkrem_adapters import grid_of
from mkrem_adapters.jobs.demo import simulate_demo_scan
from mkrem_plugin import MKREM, GaussianBlur, Pieces, SinogramProjector, reconstruct
from mkrem_plugin.evaluation import lesion_recovery, mse

FWHM, SUBSETS = 4.0, 8
Images = Iterator[tuple[str, Any]]


class Demo:
    def __init__(self, seed: int) -> None:
        self.seed, self.files = seed, simulate_demo_scan(seed)
        layout, sinograms = self.files.layout, self.files.sinograms
        placement = grid_of(self.files.images["truth"], layout, "HFS")
        images = {name: placement.data_of(volume) for name, volume in self.files.images.items()}
        self.mr, self.truth, self.lesion, self.mu = (
            images["t1"],
            images["truth"],
            images["dseg"] == 1,
            images["mu"],
        )
        self.layout, self.grid = layout, placement.grid
        self.projector = SinogramProjector(layout, self.grid, fwhm=FWHM)
        survival = np.exp(-SinogramProjector(layout, self.grid)(self.mu / 10))
        self.prompts, self.background = np.float32(sinograms["prompts"]), np.float32(sinograms["background"])
        self.factors = np.float32(sinograms["efficiencies"] * survival)
        self.terms = {"multiplicative": self.factors, "background": self.background}


class Counted:
    """A projector without subsets, which counts its calls."""

    def __init__(self, projector: SinogramProjector) -> None:
        self.in_shape, self.out_shape, self.voxel_size = (
            projector.in_shape,
            projector.out_shape,
            projector.voxel_size,
        )
        self.field_of_view, self._projector, self.calls = projector.field_of_view, projector, 0

    def __call__(self, image: np.ndarray) -> np.ndarray:
        self.calls += 1
        return self._projector(image)

    def adjoint(self, projections: np.ndarray) -> np.ndarray:
        self.calls += 1
        return self._projector.adjoint(projections)


def references(demo: Demo) -> Images:
    yield "reconstruct", reconstruct(demo.projector, demo.prompts, demo.mr, **demo.terms).image
    osem = MKREM(demo.projector, demo.prompts, subsets=SUBSETS, **demo.terms)
    blurs = [GaussianBlur(demo.grid.shape, demo.grid.voxel_size, fwhm) for fwhm in (3, 4, 5, 6)]
    images = [blur(image) for image in (osem.run(1) for _ in range(12)) for blur in blurs]
    yield "OSEM, at its best stop and filter", min(images, key=lambda image: mse(image, demo.truth))


def own(demo: Demo) -> Images:
    projector = Counted(demo.projector)
    algorithm = MKREM(projector, demo.prompts, guide=demo.mr, **demo.terms)
    algorithm.run()
    image = algorithm.result().image
    yield f"MKREM(guide=), {projector.calls} calls of a projector without subsets", image
    pieces = Pieces(demo.projector, demo.prompts, demo.mr, **demo.terms)
    yield "tissue prior in SciPy's L-BFGS-B", lbfgs(demo, pieces.prior())
    loop = {"subsets": SUBSETS, **demo.terms}
    for name in ("tissue", "rdp", "quadratic", "bowsher", "graph"):
        algorithm = MKREM(demo.projector, demo.prompts, priors=[pieces.prior(name)], momentum=True, **loop)
        yield f"{name} prior in MKREM", algorithm.run(10)
    yield (
        "KEM",
        MKREM(demo.projector, demo.prompts, kernel=pieces.kernel(), **loop).run(pieces.updates() // SUBSETS),
    )
    yield (
        "the paper's method",
        reconstruct(demo.projector, demo.prompts, demo.mr, method="paper", **demo.terms).image,
    )


def lbfgs(demo: Demo, prior: Any) -> np.ndarray:
    seen = demo.projector.field_of_view()
    sensitivity = demo.projector.adjoint(demo.factors)
    start = MKREM(demo.projector, demo.prompts, subsets=SUBSETS, **demo.terms).run(2)
    scale = np.sqrt((start + 0.01 * start.max()) / np.maximum(sensitivity, 1e-3 * sensitivity.max())) * seen

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        x = np.float32(z.reshape(scale.shape) * scale)
        mean = demo.factors * demo.projector(x) + demo.background
        gradient = demo.projector.adjoint(demo.factors * (1 - demo.prompts / mean)) + prior.gradient(x)
        value = np.sum(mean - demo.prompts * np.log(mean, dtype=float)) + prior(x)
        return value, np.float64(gradient * scale).ravel()

    first = np.divide(start, scale, out=np.zeros(scale.shape), where=seen).ravel()
    options = {"method": "L-BFGS-B", "bounds": optimize.Bounds(0), "options": {"maxiter": 80, "ftol": 0}}
    return optimize.minimize(objective, first, jac=True, **options).x.reshape(scale.shape) * scale


def pytomography(demo: Demo) -> Images:
    import torch
    from pytomography.algorithms import BSREM
    from pytomography.likelihoods import PoissonLogLikelihood

    from mkrem_adapters.hosts import pytomography as host

    system_matrix = host.as_system_matrix(demo.projector, multiplicative=demo.factors)
    prompts, background = torch.as_tensor(demo.prompts), torch.as_tensor(demo.background)
    likelihood = PoissonLogLikelihood(system_matrix, prompts, background)
    yield "PyTomography: MKREM(likelihood, guide=)", host.MKREM(likelihood, guide=demo.mr)()
    prior = Pieces(system_matrix, prompts, demo.mr, additive=background).prior()
    yield "PyTomography: tissue prior in BSREM", BSREM(likelihood, prior=host.as_prior(prior))(20, SUBSETS)


def parallelproj(demo: Demo) -> Images:
    from parallelproj.functions import C2AffineObjective, NegPoissonLogL
    from parallelproj.operators import CompositeLinearOperator, ElementwiseMultiplicationOperator

    from mkrem_adapters.hosts.parallelproj import as_function, as_operator, layout_projector

    def weighted(projector: Any, factors: np.ndarray) -> Any:
        return CompositeLinearOperator((ElementwiseMultiplicationOperator(factors), as_operator(projector)))

    projector = layout_projector(demo.layout, demo.grid, fwhm=FWHM)
    model, background = weighted(projector, demo.factors), demo.background
    yield (
        "parallelproj: MKREM(guide=)",
        MKREM(model, demo.prompts, guide=demo.mr, background=background).run(),
    )

    prior = Pieces(model, demo.prompts, demo.mr, background=background).prior()
    regulariser, share = as_function(prior), as_function(prior, beta=1 / SUBSETS)
    objectives = [
        C2AffineObjective(
            NegPoissonLogL(select(demo.prompts)), weighted(part, select(demo.factors)), select(background)
        )
        + share
        for part, select in projector.subsets(SUBSETS)
    ]
    # The SVRG loop of examples/parallelproj_svrg_prior.py
    sensitivity, random = model.adjoint(np.ones_like(background)), np.random.default_rng(0)
    x = np.float32(projector.field_of_view())
    for epoch in range(16):
        if epoch % 2 == 0:
            snapshots = [objective.gradient(x) for objective in objectives]
            whole = sum(snapshots)
            step = (x + 0.01) / (sensitivity + 2 * regulariser.hessian_diag_vec_prod(x, x) + 1e-6)
            step *= projector.field_of_view()
        for index in random.permutation(SUBSETS):
            x = np.maximum(
                x - step * (SUBSETS * (objectives[index].gradient(x) - snapshots[index]) + whole), 0
            )
    yield "parallelproj: tissue prior in SVRG", x


def sirf(demo: Demo) -> Images:
    import sirf.STIR as pet

    from mkrem_adapters.hosts.stir import MKREMReconstructor

    pet.set_verbosity(0)
    pet.AcquisitionData.set_storage_scheme("memory")
    with tempfile.TemporaryDirectory() as folder:
        demo.files.write(Path(folder))
        template = pet.AcquisitionData(f"{folder}/prompts.hs").get_uniform_copy(0)
    margins = (6, 7), (0, 1), (0, 0)
    ones = template.create_uniform_image(1)
    ones = ones.zoom_image(zooms=tuple(own / 2.5 for own in ones.voxel_sizes()), size=(31, 85, 85)).fill(1)
    truth, t1, mu = (
        ones.clone().fill(np.pad(each, margins).T.copy()) for each in (demo.truth, demo.mr, demo.mu)
    )

    model, psf = pet.AcquisitionModelUsingRayTracingMatrix(), pet.SeparableGaussianImageFilter()
    psf.set_fwhms((FWHM,) * 3)
    model.set_image_data_processor(psf)
    model.set_up(template, ones)
    survival = np.exp(-model.forward(mu).as_array() * 0.25)  # 1/cm, over voxels of 2.5 mm
    trues = survival * model.forward(truth).as_array()
    scale, background = 3e6 / trues.sum(), 1e6 / trues.size
    prompts = template.clone().fill(np.random.default_rng(demo.seed).poisson(scale * trues + background))
    model.set_acquisition_sensitivity(
        pet.AcquisitionSensitivityModel(template.clone().fill(scale * survival))
    )
    model.set_background_term(template.get_uniform_copy(background))
    model.set_up(template, ones)

    recon = MKREMReconstructor(guide=t1)
    recon.set_objective_function(pet.make_Poisson_loglikelihood(prompts, acq_model=model))
    recon.set_input(prompts)
    recon.set_up(ones)
    recon.process()
    yield "SIRF: MKREMReconstructor(guide=)", recon.get_output().as_array().T[6:-7, :-1]


def volunteer() -> None:
    sys.path.insert(0, str(DATA.parent / "patients"))
    from methods import PROJECTOR
    from volunteer import Volunteer

    subject, projector = Volunteer(), Counted(PROJECTOR)
    truth, prompts, terms = subject.static()
    image = reconstruct(projector, prompts, subject.guide(), **terms).image
    print(f"{projector.calls} calls:", subject.score(image, truth))


def main(hosts: list[str], seed: int, figure: Path | None) -> None:
    logging.disable(logging.INFO)
    if hosts == ["volunteer"]:
        volunteer()
        return
    demo = Demo(seed)
    routes = [references, *(globals()[name] for name in hosts)]
    images = {name: np.asarray(image) for route in routes for name, image in route(demo)}
    rows = [
        [name, mse(image, demo.truth), lesion_recovery(image, demo.truth, demo.lesion)]
        for name, image in images.items()
    ]
    print_table("The demo scan", ["Recipe", "Error", "Lesion recovery"], rows)
    if figure:
        page, plane = (
            Figure((15, 3.6 * (len(images) // 5 + 1)), layout="tight"),
            demo.lesion.sum(axis=(0, 1)).argmax(),
        )
        for place, (name, image) in enumerate({"Truth": demo.truth, **images}.items(), 1):
            axes = page.add_subplot(len(images) // 5 + 1, 5, place, title=name[:36], xticks=[], yticks=[])
            axes.imshow(image[..., plane].T, cmap="gray_r", vmin=0, vmax=demo.truth.max())
        page.savefig(figure, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("hosts", nargs="*", default=["own", "pytomography", "parallelproj", "sirf"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figure", type=Path)
    main(**vars(parser.parse_args()))
