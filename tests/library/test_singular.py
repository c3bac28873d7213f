"""Singular vectors where LAPACK's quick method fails."""

import numpy as np
import pytest
from dense import chain, distance, noise, promised_error

import parkrylov
from parkrylov.systems.small.singular import orthonormal_span, svd


@pytest.fixture(autouse=True)
def _failing_quick_method(monkeypatch):
    quick = np.linalg.svd

    def failing(matrix, **options):
        if options.get("compute_uv", True):
            raise np.linalg.LinAlgError("SVD did not converge")
        return quick(matrix, **options)

    monkeypatch.setattr(np.linalg, "svd", failing)


@pytest.mark.parametrize("shape", [(7, 4), (3, 4, 7)])
def test_the_slower_method_takes_over(shape):
    matrix = noise(np.random.default_rng(0), *shape, is_complex=True)
    left, values, right = svd(matrix, full_matrices=False)
    assert distance(left * values[..., None, :] @ right, matrix) < 1e-14


def test_a_span_leaves_out_what_is_dependent():
    columns = noise(np.random.default_rng(0), 9, 3)
    span = orthonormal_span(np.hstack([columns, columns]))
    assert span.shape == (9, 3)
    assert distance(span @ span.T @ columns, columns) < 1e-14


@pytest.mark.parametrize("expansion", ["krylov", "residual"])
def test_a_reduction_does_not_depend_on_the_quick_method(expansion):
    full = chain(60)
    model = parkrylov.reduce(full.system(), band=(0.002, 0.03), tol=1e-4, expansion=expansion)
    frequencies = np.linspace(0.002, 0.03, 100)
    assert promised_error(full.response(frequencies), model.sweep(frequencies)) < 1e-4
