"""Which estimates from importance weights are believed."""

import numpy as np
import pytest

from pyro_sparseguide.validation.weights import Estimates


@pytest.mark.parametrize("failed, doubted", [(1, 1), (4, 6)])
def test_where_many_fail_those_with_weights_as_uneven_are_doubted_too(failed, doubted):
    """The sets run from even weights to uneven ones, and the last two pass by luck."""
    found = Estimates(np.zeros(10), np.full(10, 0.01), np.arange(10.0))
    found.error[8 - failed : 8] = np.inf
    found.discount_luck()
    assert found.doubtful.sum() == doubted and not found.doubtful[:4].any()
