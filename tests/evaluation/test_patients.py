import numpy as np
import pytest
from scipy import ndimage
from sklearn.metrics import roc_auc_score

from mkrem_plugin import ImageGrid
from mkrem_plugin.evaluation import brain_phantom, patient_from
from mkrem_plugin.evaluation.study import area_under_roc, separation


@pytest.fixture(scope="module")
def phantom():
    return brain_phantom(ImageGrid((96, 108), 2.0))


def test_the_guide_shows_no_finding_and_the_glioma_is_no_disc(phantom):
    patient = patient_from(phantom)
    np.testing.assert_array_equal(patient.diseased().guide, phantom.guide)
    assert [np.sign(change.sum()) for change in patient.findings.values()] == [-1, -1, 1, 1]
    glioma = ndimage.binary_fill_holes(np.abs(patient.findings["glioma"]) > 0.3)
    rim = np.argwhere(glioma & ~ndimage.binary_erosion(glioma))
    radii = np.linalg.norm(rim - rim.mean(axis=0), axis=1)
    assert radii.max() > 1.5 * radii.min()


def test_the_scores_of_a_finding_at_a_quarter_of_its_contrast(phantom):
    patient = patient_from(phantom)
    quarter = (patient.diseased().activity - patient.control.activity) / 4
    for name in patient.findings:
        assert patient.kept(quarter, name) == pytest.approx(0.25, rel=1e-3)
        assert patient.shape_error(quarter, name) == pytest.approx(0.75, rel=1e-3)
    truth, brain = patient.control.activity, phantom.grey + phantom.white > 0.5
    assert patient.false_finding(truth + 1) == pytest.approx(1 / truth[brain].mean(), rel=1e-3)


def test_the_area_is_scikit_learns_and_the_separation_is_in_deviations():
    random = np.random.default_rng(0)
    present, absent = random.normal(3, 2, 4000).round(), random.normal(0, 2, 3000).round()
    expected = roc_auc_score([1] * 4000 + [0] * 3000, np.concatenate([present, absent]))
    assert area_under_roc(present, absent) == pytest.approx(expected)
    assert separation(present, absent) == pytest.approx(1.5, abs=0.07)
