import numpy as np
import pytest
from nibabel.affines import apply_affine

from images.made import affine
from mkrem_plugin.errors import InputError
from mkrem_plugin.quantification import Regions, locate_findings, measure

PET = affine((2.1, -2.1, 2.8), (-20, 21, -22))


def line(*values):
    return np.reshape(values, (-1, 1, 1))


def brute_force(image, image_affine, labels, label_affine, label, cuts):
    """The mean of the image's nearest voxel over a fine grid of points in the region."""
    offsets = (np.indices((cuts,) * 3).reshape(3, -1).T + 0.5) / cuts - 0.5
    points = (np.argwhere(labels == label)[:, None] + offsets).reshape(-1, 3)
    nearest = np.rint(apply_affine(np.linalg.inv(image_affine) @ label_affine, points)).astype(int)
    return image[tuple(nearest.T)].mean()


@pytest.mark.parametrize("angles", [(17, -9, 31), (0, 0, 45), (0.5, 0.3, -0.4), (0, 0, 0)])
def test_means_on_an_oblique_grid_agree_with_a_brute_force_sum(angles):
    image = np.random.default_rng(0).gamma(1.0, size=(20, 21, 17))  # neighbours differ by their own size
    labels = np.zeros((16, 16, 16), int)
    labels[2:14, 2:14, 8] = 1  # a sheet, as thin as a voxel
    labels[3:12, 4:11, 1:7] = 2
    labels[5, 5, 12] = 3
    labels[8:11, 8:11, 11:14] = 4
    grid = affine((1, 1, 1), (-6.3, -7.1, -8.2), angles)
    values = measure(image, Regions(labels, grid, image.shape, PET))
    cuts = {1: 20, 2: 20, 3: 100, 4: 40}
    expected = [brute_force(image, PET, labels, grid, label, cuts[label]) for label in cuts]
    np.testing.assert_allclose(values.mean, expected, rtol=0.005)
    np.testing.assert_allclose(values.volume, [0.144, 0.378, 0.001, 0.027], rtol=1e-6)


def test_a_voxel_on_a_border_is_shared():
    """Voxels of 4 mm hold 10 and 50. The regions are 3 and 5 mm long."""
    labels = line(1, 1, 1, 2, 2, 2, 2, 2)
    regions = Regions(labels, affine((1, 4, 4), (-1.5, 0, 0)), (2, 1, 1), 4.0)
    values = measure(line(10.0, 50.0), regions)
    np.testing.assert_allclose(values.mean, [10, (10 + 4 * 50) / 5])
    np.testing.assert_allclose(values.volume, [0.048, 0.080])


def test_labels_coarser_than_the_image_and_stored_the_other_way_round():
    regions = Regions(line(7, 3), affine((-3, 1, 1), (4, 0, 0)), (6, 1, 1), np.eye(4))
    values = measure(line(1, 2, 3, 10, 20, 60), regions)
    assert values.labels.tolist() == [3, 7]
    np.testing.assert_allclose([values.mean, values.maximum], [[2, 30], [3, 60]])


def test_a_sliver_of_a_hot_neighbour_is_not_the_maximum():
    regions = Regions(line(1, 1, 1, 1, 1), affine((1, 4, 4), (-1.5, 0, 0)), (2, 1, 1), 4.0)
    assert measure(line(10.0, 50.0), regions).maximum == [10]


@pytest.mark.parametrize("sizes", [(2, 2, 2), (1, 1.5, 3), (4, 4, 4)])
def test_the_peak_spreads_a_hot_voxel_over_one_millilitre(sizes):
    image = np.ones((27, 27, 17))
    image[13, 13, 8] += 1000
    values = measure(image, Regions(np.ones(image.shape), sizes))
    assert values.maximum == [1001]
    np.testing.assert_allclose(values.peak, 1 + np.prod(sizes), rtol=0.003)


def test_the_peaks_sphere_stays_round_when_the_axes_are_swapped():
    image = np.random.default_rng(0).random((15, 15, 15))
    turned = np.diag([1.5, 2.5, 5.0, 1])[[1, 2, 0, 3]]
    peaks = [measure(image, Regions(np.ones(image.shape), each)).peak for each in ((1.5, 2.5, 5.0), turned)]
    np.testing.assert_allclose(*peaks, rtol=1e-6)


def test_what_lies_outside_the_image_or_is_nan_is_left_out():
    regions = Regions(line(1, 1, 2, 2, 3), 10.0, (3, 1, 1), 10.0)
    values = measure(line(4, np.nan, 6), regions)
    np.testing.assert_allclose(regions.volumes, [2, 2, 1])
    np.testing.assert_allclose(values.volume, [1, 1, 0])
    for each in (values.mean, values.maximum):
        np.testing.assert_allclose(each, [4, 6, np.nan])
    np.testing.assert_allclose(measure(line(4, np.nan, 4), regions).peak, [4, 4, np.nan])


def test_reference_regions_are_pooled_by_volume_in_each_frame():
    frames = np.stack([line(1, 1, 1, 5, 8), line(2, 2, 2, 10, 4), line(0, 0, 0, 0, 1)])
    values = measure(frames, Regions(line(1, 1, 1, 2, 3), 2.0), reference=[1, 2])
    np.testing.assert_allclose(values.ratio, [[0.5, 2.5, 4], [0.5, 2.5, 1], [np.nan] * 3])


def test_noise_that_regions_share_cancels_in_their_ratio():
    image = line(2.0, 6.0)
    values = measure(
        image, Regions(line(1, 2), 2.0), reference=[1], replicates=[0.9 * image, image, 1.1 * image]
    )
    np.testing.assert_allclose(values.sd, [0.2, 0.6])
    np.testing.assert_allclose(values.ratio_sd, 0, atol=1e-12)


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (line(0, 0.4, 1), "one is 0.4"),
        (line(0, np.nan), "hold 0 regions"),
        (line(*range(10_002)), "10,001 regions"),
        (line(1, np.inf), "label is above"),
        (np.ones((2, 2, 2, 2, 2)), "3 axes"),
        (np.full((2, 2, 2, 2), 7), "from 0 to 1"),
    ],
)
def test_an_image_that_is_no_segmentation_is_refused(labels, cause):
    with pytest.raises(InputError, match=cause):
        Regions(labels, 1.0)


def test_findings_have_their_place_size_contrast_and_region():
    component, scores, labels = np.zeros((3, 20, 21, 17))
    component[2:5, 3:6, 4:6], scores[2:5, 3:6, 4:6], scores[3, 4, 5] = 2, 4, 6
    component[5, 3:6, 4:6], scores[5, 3:6, 4:6] = 0.9, 4  # its tail, just below half its height
    component[6:8, 3:6, 4:6], scores[6:8, 3:6, 4:6], scores[7, 4, 4] = -1, -5, -9  # a cold one touches it
    component[12:18, 12:18, 8:14], scores[12:18, 12:18, 8:14] = 3, 4  # within the noise
    labels[:3], labels[3:6] = 11, 12
    cold, hot = locate_findings(4 + component, component, scores, PET, regions=Regions(labels, PET))
    np.testing.assert_allclose([hot.position, cold.position], [(-13.7, 12.6, -8), (-5.3, 12.6, -10.8)])
    np.testing.assert_allclose([hot.volume, cold.volume], np.array([18, 12]) * 2.1 * 2.1 * 2.8 / 1000)
    assert (hot.contrast, hot.significance, hot.label) == (0.5, 6, 12)
    assert (cold.contrast, cold.significance, cold.label) == (-0.25, -9, None)


def test_masks_may_overlap_and_probabilities_are_weights():
    masks = np.stack([line(1, 1, 0, 0), line(0, 1, 1, 0), line(0, 0, 0.25, 0.75), line(0, 0, 0, 0)])
    values = measure(line(2, 4, 8, 16), Regions(masks, 10.0), reference=[1, 2])
    np.testing.assert_allclose(values.mean, [3, 6, 14, np.nan])
    np.testing.assert_allclose(values.volume, [2, 2, 1, 0])
    assert values.reference == pytest.approx(14 / 3)  # the shared voxel counts once


def test_a_pool_is_the_union_of_its_regions():
    regions = Regions(line(1, 1, 1, 2, 3, 3), 10.0, (5, 1, 1), 10.0).pooled({-1: [1, 2], -2: [2, 3]})
    values = measure(line(1, 1, 1, 5, 9), regions)
    np.testing.assert_allclose([values.mean[3:], values.maximum[3:]], [[2, 7], [5, 9]])
    np.testing.assert_allclose([values.volume[3:], regions.volumes[3:]], [[4, 2], [4, 3]])


def test_the_peak_is_the_highest_mean_in_a_sphere_up_to_the_images_edge():
    image = np.random.default_rng(0).random((9, 14, 8))
    labels = np.zeros(image.shape, int)
    labels[:2, :3, 5:], labels[6:, 9:11, :2] = 1, 2
    places = np.indices((45, 70, 40)).reshape(3, -1).T * 0.6 - 1.2  # five points across each voxel of 3 mm
    fine = image.repeat(5, 0).repeat(5, 1).repeat(5, 2).reshape(-1)
    expected = [
        max(
            fine[((places - 3 * voxel) ** 2).sum(axis=1) < 6.2035**2].mean()
            for voxel in np.argwhere(labels == n)
        )
        for n in (1, 2)
    ]
    np.testing.assert_allclose(measure(image, Regions(labels, 3.0)).peak, expected, rtol=0.01)
