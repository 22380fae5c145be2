"""Subsets, supports and sparse bins give what the whole sinogram projector gives."""

import numpy as np
import pytest

from mkrem_adapters.formats.sinograms import read_sinogram, write_sinogram
from mkrem_plugin.errors import InputError
from mkrem_plugin.projectors import SinogramProjector, sinogram
from projectors.cases import GRID, GRIDS, LAYOUTS, SPAN3, assert_adjoint, assert_close, ball, noise

KINDS = ["span 1", "span 3", "all views", "GE segments", "TOF", "TOF, span 1, even bins"]


@pytest.mark.parametrize("count", [1, 5, 100])
@pytest.mark.parametrize("layout", KINDS)
def test_subsets_share_out_the_whole(layout, count):
    whole = SinogramProjector(LAYOUTS[layout], GRID)
    image, bins, subsets = noise(GRID.shape), noise(whole.out_shape), whole.subsets(count)
    assert len(subsets) == min(count, whole.layout.views)
    projected = whole(image)
    for projector, select in subsets:
        assert_close(projector(image), select(projected))
    assert_close(sum(projector.adjoint(select(bins)) for projector, select in subsets), whole.adjoint(bins))


def test_a_subset_takes_views_from_all_round():
    views = np.broadcast_to(np.arange(16)[:, None], SPAN3.shape)
    subsets = SinogramProjector(SPAN3, GRID).subsets(5)
    assert np.unique(subsets[1].select(views)).tolist() == [1, 6, 11]


@pytest.mark.parametrize("fwhm", [0.0, 4.0])
@pytest.mark.parametrize("grid", ["even", "thin slices", "thick slices"])
@pytest.mark.parametrize("layout", KINDS)
def test_a_support_changes_nothing_inside_it(layout, grid, fwhm):
    whole, support = SinogramProjector(LAYOUTS[layout], GRIDS[grid], fwhm=fwhm), ball(GRIDS[grid])
    image, bins = noise(whole.in_shape) * support, noise(whole.out_shape)
    assert_close(whole.restricted(support)(image), whole(image))
    assert_close(whole.restricted(support).adjoint(bins)[support], whole.adjoint(bins)[support])
    part = whole.subsets(3)[1].projector
    assert_close(part.restricted(support)(image), part(image))


def test_a_support_leaves_out_bins():
    whole = SinogramProjector(LAYOUTS["TOF"], GRID)
    small = whole.restricted(ball(GRID, (0, 0, 12), 5.0)).subsets(1)[0].projector
    assert np.less(small.out_shape, whole.subsets(1)[0].projector.out_shape).all()


def test_an_empty_support_leaves_no_bins():
    projector = SinogramProjector(SPAN3, GRID).restricted(np.zeros(GRID.shape, bool))
    assert not projector(np.zeros(GRID.shape)).any()
    for part, select in projector.subsets(2):
        assert select(np.ones(SPAN3.shape)).size == part(np.ones(GRID.shape)).size == 0
        assert not part.adjoint(np.ones(part.out_shape)).any()


@pytest.mark.parametrize("layout", KINDS)
def test_sparse_bins_have_the_values_of_dense_ones(layout):
    whole, support = SinogramProjector(LAYOUTS[layout], GRID), ball(GRID)
    image = noise(GRID.shape) * support
    for dense in (whole, whole.restricted(support).subsets(3)[2].projector):
        wanted = noise(dense.out_shape, 2) > 2.4
        sparse, select = dense.sparsified(wanted)
        bins = noise(dense.out_shape, 3) * wanted
        assert sparse.out_shape[0] <= wanted.sum()
        assert_close(sparse(image), select(dense(image)))
        assert_close(sparse.adjoint(select(bins))[support], dense.adjoint(bins)[support])
        assert_adjoint(sparse, support)


def test_many_wanted_bins_stay_dense_and_none_leave_nothing():
    whole = SinogramProjector(SPAN3, GRID)
    assert whole.sparsified(np.ones(SPAN3.shape, bool)) is None
    empty, _ = whole.sparsified(np.zeros(SPAN3.shape, bool))
    assert empty(np.ones(GRID.shape)).shape == (0,)
    assert not empty.adjoint(np.ones(0)).any()


@pytest.mark.parametrize("layout", ["span 3", "TOF"])
def test_selects_from_a_file_in_batches(tmp_path, monkeypatch, layout):
    layout = LAYOUTS[layout]
    projector, bins = SinogramProjector(layout, GRID).restricted(ball(GRID)), noise(layout.shape)
    write_sinogram(bins, layout, tmp_path / "bins.hs")
    monkeypatch.setattr(sinogram, "_FANS", 4)
    select = projector.subsets(2)[1].select
    expected = select(bins), projector.adjoint(bins), projector(noise(GRID.shape))
    monkeypatch.setattr(sinogram, "_BATCH", bins.size * 3 // 16)
    projector = projector.restricted(ball(GRID))
    np.testing.assert_array_equal(select(read_sinogram(tmp_path / "bins.hs").data), expected[0])
    assert_close(projector.adjoint(bins), expected[1])
    assert_close(projector(noise(GRID.shape)), expected[2])


def test_factors_without_timing_bins_apply_to_all():
    layout = LAYOUTS["TOF"]
    select, factors = SinogramProjector(layout, GRID).subsets(2)[1].select, noise(layout.shape[1:])
    np.testing.assert_array_equal(select(factors), select(np.broadcast_to(factors, layout.shape)))


def test_refuses_bad_arguments():
    projector = SinogramProjector(SPAN3, GRID)
    with pytest.raises(InputError, match="at least 1"):
        projector.subsets(0)
    with pytest.raises(InputError, match="the support has shape"):
        projector.restricted(np.ones((3, 3, 3), bool))
    with pytest.raises(InputError, match="the sinogram has shape"):
        projector.subsets(2)[0].select(np.ones((3, 3, 3)))
