import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

from hosts.toys import BINS, SHAPE, VIEWS, counted, dense_matrix, dot_product_error, phantom, relative_error
from mkrem_adapters.hosts.scipy import as_linear_operator
from mkrem_plugin import MKREM, GaussianKernel, HybridKernel, InputError, reconstruct

MATRIX = dense_matrix()
TRUTH, GUIDE = phantom(SHAPE)
PROMPTS = counted(MATRIX @ TRUTH.ravel() + 0.5).reshape(VIEWS, BINS)
FORMS = {
    "dense": np.asarray,
    "float64 in Fortran order": lambda matrix: np.asfortranarray(matrix, float),
    "csr": sparse.csr_array,
    "coo_matrix": sparse.coo_matrix,
    "lil": sparse.lil_array,
    "operator": aslinearoperator,
}


@pytest.fixture(scope="module")
def kernel():
    return GaussianKernel(GUIDE, window=5, sigma=0.3)


def osem(blocks, counts, iterations):
    x = np.ones(blocks[0].shape[1])
    for _ in range(iterations):
        for block, own in zip(blocks, counts, strict=True):
            x *= block.T @ (own.ravel() / (block @ x + 0.5)) / block.sum(axis=0)
    return x.reshape(SHAPE)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_matrix_gives_kem_as_worked_by_hand(form, kernel):
    dense_kernel = np.stack([kernel(each.reshape(SHAPE)).ravel() for each in np.eye(TRUTH.size)], axis=1)
    expected = dense_kernel @ osem([MATRIX @ dense_kernel], [PROMPTS], 20).ravel()
    image = MKREM(form(MATRIX), PROMPTS, background=0.5, kernel=kernel, initial=1.0).run(20)
    assert relative_error(image, expected.reshape(SHAPE)) < 1e-5


@pytest.mark.parametrize("views_first", [True, False])
def test_subsets_of_a_matrix_are_its_views_whichever_axis_they_are(views_first):
    by_view = MATRIX.reshape(VIEWS, BINS, -1)
    blocks = [by_view[first::3].reshape(-1, TRUTH.size) for first in range(3)]
    expected = osem(blocks, [PROMPTS[first::3] for first in range(3)], 3)
    matrix, prompts = (MATRIX, PROMPTS) if views_first else (np.vstack(by_view.swapaxes(0, 1)), PROMPTS.T)
    algorithm = MKREM(sparse.csr_array(matrix), prompts, background=0.5, subsets=3, initial=np.ones(SHAPE))
    assert relative_error(algorithm.run(3), expected) < 1e-5


def test_a_list_of_matrices_makes_subsets():
    blocks = [MATRIX.reshape(VIEWS, BINS, -1)[first::2].reshape(-1, TRUTH.size) for first in range(2)]
    counts = [PROMPTS[0::2], PROMPTS[1::2]]
    algorithm = MKREM(
        [sparse.csr_array(each) for each in blocks], counts, background=0.5, initial=np.ones(SHAPE)
    )
    assert relative_error(algorithm.run(3), osem(blocks, counts, 3)) < 1e-5


def test_without_any_image_the_result_is_a_vector():
    image = MKREM(MATRIX, PROMPTS.ravel(), background=0.5, initial=1.0).run(5)
    assert relative_error(image, osem([MATRIX], [PROMPTS], 5).ravel()) < 1e-5


def test_a_row_for_each_event_gives_the_sinograms_image():
    events = np.repeat(np.arange(PROMPTS.size), PROMPTS.ravel().astype(int))
    sensitivity = MATRIX.sum(axis=0).reshape(SHAPE)
    algorithm = MKREM(sparse.csr_array(MATRIX)[events], sensitivity=sensitivity, background=0.5, initial=1.0)
    assert relative_error(algorithm.run(5), osem([MATRIX], [PROMPTS], 5)) < 1e-5


@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
def test_reconstruct_takes_the_images_shape_from_the_guide(form):
    image = reconstruct(form(MATRIX), PROMPTS, GUIDE, background=0.5).image
    assert relative_error(image, TRUTH) < 0.7 * relative_error(osem([MATRIX], [PROMPTS], 20), TRUTH)


@pytest.mark.parametrize(
    ("projector", "message"),
    [
        (MATRIX.T, "Transpose it"),
        (sparse.csr_array(MATRIX[1:]), "227 rows"),
        (MATRIX * 1j, "real numbers"),
        (sparse.csr_array(MATRIX) * np.nan, "NaN"),
        (LinearOperator(MATRIX.shape, MATRIX.dot), "rmatvec"),
        (MATRIX.dot, "lacks in_shape, out_shape, adjoint"),
        ("prompts.hs", "str cannot be a projector"),
        ([], "empty"),
    ],
)
def test_what_is_no_projector_is_refused(projector, message, kernel):
    with pytest.raises(InputError, match=message):
        MKREM(projector, PROMPTS, kernel=kernel)


def test_a_kernel_is_a_linear_operator(kernel):
    operator = as_linear_operator(kernel)
    assert isinstance(operator, LinearOperator)
    whole = aslinearoperator(MATRIX) @ operator
    assert dot_product_error(whole.matvec, whole.rmatvec, TRUTH.size, PROMPTS.size) < 1e-5
    np.testing.assert_allclose(operator @ TRUTH.ravel(), kernel(TRUTH).ravel())
    dense = operator @ np.eye(TRUTH.size)
    np.testing.assert_allclose(operator.T @ np.eye(TRUTH.size), dense.T, atol=1e-6)
    assert dense.dtype == np.float64
    target = dense @ TRUTH.ravel()
    assert relative_error(dense @ lsqr(operator, target)[0], target) < 1e-4


def test_a_kernel_that_changes_is_no_linear_operator():
    with pytest.raises(InputError, match="only in MKREM"):
        as_linear_operator(HybridKernel(GUIDE))
