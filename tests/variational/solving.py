"""The Gaussian stage of `fit`, by itself."""

from unittest.mock import patch

from pyro_sparseguide import fit
from pyro_sparseguide.fitting import entry, search


class _Found(Exception):
    pass


def solve(model, args=(), seed=0, **options):
    """The outcome, and its ELBO."""

    def stop(study):
        raise _Found(search.find_gaussian(study))

    try:
        with patch.object(entry, "find_gaussian", stop):
            fit(model, args, seed=seed, **options)
    except _Found as found:
        objective, outcome = found.args[0].objective, found.args[0].outcome
    return outcome, objective.estimate_elbo(outcome.gaussian)
