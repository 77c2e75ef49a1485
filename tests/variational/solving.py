"""The Gaussian stage of `fit`, by itself."""

import warnings
from unittest.mock import patch

from pyro_sparseguide import fit
from pyro_sparseguide.errors import AccuracyWarning
from pyro_sparseguide.fitting import search


def solve(model, args=(), seed=0, **options):
    """The outcome, and its ELBO."""
    outcome, _, result = explore(model, args, seed, **options)
    return outcome, result.elbo


def explore(model, args=(), seed=0, **options):
    """The outcome, what was learnt of other modes, and the result."""
    with patch.object(search, "Solution", wraps=search.Solution) as made, warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        result = fit(model, args, seed=seed, correct=False, **options)
    return *made.call_args.args[2:4], result
