"""`MKREMReconstructor` in the scripts that people write for SIRF's own reconstructors."""

import numpy as np
import pytest

from hosts.sirf_scans import pet, prepared, processed, simulated
from hosts.toys import relative_error
from mkrem_adapters.hosts.stir import MKREMReconstructor, as_prior
from mkrem_plugin import InputError, Pieces, QuadraticPrior, Settings, reconstruct


@pytest.fixture
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return simulated(tmp_path)


def kem_script(recon, scan):
    """It was written for KOSMAPOSLReconstructor, whose estimate is the coefficients."""
    prepared(recon, scan, subsets=4, subiterations=24)
    recon.set_anatomical_prior(scan.guide)
    recon.set_num_neighbours(3)
    recon.set_num_non_zero_features(1)
    recon.set_sigma_m(0.2)
    recon.set_sigma_p(3.0)
    recon.set_sigma_dm(5.0)
    recon.set_sigma_dp(5.0)
    recon.set_only_2D(False)
    recon.set_hybrid(False)
    recon.set_up(scan.ones)
    recon.set_current_estimate(scan.ones)
    for number in range(1, 25):
        assert recon.get_subiteration_num() == number
        recon.update_current_estimate()
    estimate = recon.get_output()
    return recon.compute_kernelised_image(estimate, estimate).as_array()


@pytest.mark.slow
def test_a_kem_script_runs_with_one_name_changed_and_gives_the_whole_method(scan, caplog):
    recon = MKREMReconstructor()
    ours, theirs = kem_script(recon, scan), kem_script(pet.KOSMAPOSLReconstructor(), scan)
    truth = scan.truth.as_array()
    # The toy is its guide, voxel for voxel. That is KEM's ideal case, as the default expects partial volumes.
    assert relative_error(theirs * (truth > 0), truth) < 0.1
    assert relative_error(ours, truth) < 0.2
    assert "does not use hybrid, num_neighbours" in caplog.text
    assert "has finished" not in caplog.text
    whole = reconstruct(scan.model, scan.prompts, scan.guide, iterations=6, settings=Settings(subsets=4))
    assert relative_error(ours, whole.image.as_array()) < 1e-3
    assert recon.result.pet_only is not None


@pytest.mark.slow
def test_without_numbers_it_is_the_default(scan):
    shown, labels = [], 1 + (scan.guide.as_array() > 1.5)
    recon = prepared(MKREMReconstructor(guide=scan.guide, labels=labels, preview=shown.append), scan)
    image, default = scan.ones.clone(), reconstruct(scan.model, scan.prompts, scan.guide, labels=labels)
    recon.reconstruct(image)
    assert relative_error(image.as_array(), default.image.as_array()) < 1e-3
    assert recon.get_num_subsets() == default.settings.subsets
    assert [type(each) for each in shown] == [pet.ImageData] * default.settings.iterations


def test_each_update_is_a_subiteration_of_theirs(scan):
    ours = prepared(MKREMReconstructor(method="osem"), scan, 4, 8)
    theirs = prepared(pet.OSMAPOSLReconstructor(), scan, 4, 8)
    ours.set_up(scan.ones)
    theirs.set_up(scan.ones)
    # Ours starts from the flat image that explains the counts.
    trues = scan.prompts.sum() - scan.model.get_constant_term().sum()
    start = scan.ones * float(trues / scan.model.backward(scan.prompts.get_uniform_copy(1)).sum())
    our_image, their_image = scan.ones.clone(), start
    for _ in range(8):
        assert ours.result is None
        ours.update(our_image)
        theirs.update(their_image)
        assert relative_error(our_image.as_array(), their_image.as_array()) < 1e-3
    assert ours.result is not None


def test_process_finishes_what_updates_began_and_later_updates_only_warn(scan, caplog):
    recon = prepared(MKREMReconstructor(method="osem", iterations=2), scan, 4)
    wanted = processed(recon, scan.ones).as_array()
    recon.set_current_estimate(scan.ones)
    recon.update_current_estimate()
    assert "Call `process()` after the loop" in caplog.text
    assert relative_error(recon.get_output().as_array(), wanted) > 0.1
    recon.process()
    recon.update_current_estimate()
    assert "has finished" in caplog.text
    assert relative_error(recon.get_output().as_array(), wanted) < 1e-5


def test_an_estimate_changed_between_updates_is_refused_and_the_run_goes_on(scan):
    recon = prepared(MKREMReconstructor(method="osem"), scan, 4, 4)
    recon.set_up(scan.ones)
    image = recon.update(scan.ones.clone())
    with pytest.raises(InputError, match="estimate that was changed"):
        recon.update(image * 2)
    recon.update(image)
    assert recon.get_subiteration_num() == 3


def test_the_objective_functions_prior_is_not_dropped_in_silence(scan, caplog):
    recon, prior = prepared(MKREMReconstructor(method="osem"), scan, 1, 1), pet.QuadraticPrior()
    prior.set_penalisation_factor(1)
    recon.get_objective_function().set_prior(prior)
    processed(recon, scan.ones)
    assert "does not use the objective function's prior" in caplog.text


def test_a_missing_call_is_named_and_can_be_made_up_for(scan):
    recon = MKREMReconstructor(method="kem", iterations=1)
    with pytest.raises(InputError, match="of a sinogram, not PoissonLogLikelihood"):
        recon.set_objective_function(
            pet.PoissonLogLikelihoodWithLinearModelForMeanAndListModeDataWithProjMatrixByBin()
        )
    recon.set_objective_function(pet.make_Poisson_loglikelihood(scan.prompts))
    with pytest.raises(InputError, match="set_input"):
        recon.set_up(scan.ones)
    recon.set_input(scan.prompts)
    with pytest.raises(InputError, match="set_acquisition_model"):
        recon.set_up(scan.ones)
    for call in (recon.process, recon.get_output):
        with pytest.raises(InputError, match="set_up"):
            call()
    recon.get_objective_function().set_acquisition_model(scan.model)
    with pytest.raises(InputError, match="needs a guide"):
        processed(recon, scan.ones)
    recon.set_anatomical_prior(scan.guide)
    recon.process()
    assert np.ptp(recon.get_output().as_array()) > 1


def test_reconstruct_takes_stirs_prior(scan):
    def image(*priors):
        return reconstruct(
            scan.model, scan.prompts, method="map", priors=priors, iterations=4
        ).image.as_array()

    theirs = pet.QuadraticPrior().set_penalisation_factor(5)
    sizes = scan.ones.voxel_sizes()
    # STIR weighs a pair by the voxel's side along x, and we by that along the first axis, which is z here.
    ours = image(QuadraticPrior(beta=5 * sizes[2] / sizes[0], voxel_size=sizes))
    assert relative_error(image(theirs), ours) < 0.1 * relative_error(image(), ours)
    with pytest.raises(InputError, match="give an AcquisitionModel"):
        reconstruct(np.eye(4), np.ones(4), np.eye(2), method="map", priors=[theirs])


def test_the_tissue_prior_lowers_the_error_of_a_loop_in_sirf(scan):
    sensitivity = scan.model.backward(scan.prompts.get_uniform_copy(1))

    def error(prior):
        x = scan.ones.clone()
        for _ in range(40):
            ratio = scan.prompts / scan.model.forward(x).maximum(1e-6)
            gradient = sensitivity - scan.model.backward(ratio) + prior.gradient(x)
            x = (x - gradient * x / (sensitivity + 2 * x * prior.compute_Hessian_diagonal(x) + 1e-6)).maximum(
                1e-6
            )
        return relative_error(x.as_array(), scan.truth.as_array())

    prior = Pieces(scan.model, scan.prompts, scan.guide).prior()
    assert error(as_prior(prior)) < 0.4 * error(as_prior(prior, beta=0))
