"""Say what in a model couples a large block of its coordinates, and how to write it sparsely."""

import numpy as np
import torch

from ...density.log_joint import LogJoint
from ...density.terms import history

_MOST_SITES = 40  # that are tried, last first; each costs two backward passes
_COUPLED_SHARE = 0.25  # of the block, in one row of a site's Hessian; a sparse site's has a few
#: Parts of the names of autograd's nodes, the more telling first, with the advice that they earn.
_CAUSES = {
    ("Cumsum", "Cumprod"): (
        "a cumsum or cumprod that no change of coordinates undoes, as when its steps are positive "
        "or share their latents, or the model branches. Sample the series itself, as with "
        "pyro_sparseguide.distributions.RandomWalk."
    ),
    ("Cholesky", "Solve", "Inv"): (
        "a dense covariance matrix, as in a Gaussian process. Use a few basis functions or "
        "inducing points, or a Markov prior such as pyro_sparseguide.distributions.AutoRegressive."
    ),
    ("Fft",): "a Fourier or cosine transform. This guide needs no such reparametriser: drop it.",
    ("Softmax", "Logsumexp"): (
        "a softmax over all the elements. For counts, independent Poissons with a free intercept "
        "give the same posterior, and are sparse."
    ),
    ("Mm", "Mv", "Addmm", "Addmv", "Bmm", "Dot"): (
        "a product with a dense matrix. If it stands for a series or a map, sample that itself."
    ),
    ("Sum", "Mean", "Std", "Var", "Norm"): (
        "a sum that no change of coordinates undoes, as when its terms are not linear in the "
        "latents or enter several sums, or the model branches. Drop it, or pin one element "
        "instead and normalise the draws."
    ),
    ("",): (
        "a recursion or another operation on all the elements. Make each step affine in a latent "
        "of its own, with a scale that is a positive latent or a number, or sample the states."
    ),
}


def explain_block(joint: LogJoint | None, block: np.ndarray) -> str:
    """Name the site whose terms have second derivatives across the block, and the likely cause."""
    if joint is None:
        return ""
    direction = torch.zeros(joint.layout.dim, dtype=torch.float64)
    direction[block[len(block) // 2]] = 1.0
    with joint.at(joint.probe) as flat:
        for name, term in joint.run(flat).terms[: -_MOST_SITES - 1 : -1]:
            try:
                (slope,) = torch.autograd.grad(term.sum(), flat, create_graph=True)
                (row,) = torch.autograd.grad(slope @ direction, flat, retain_graph=True)
            except RuntimeError:  # the term is constant, linear or not twice differentiable
                continue
            if row[block].count_nonzero() > _COUPLED_SHARE * len(block):
                kinds = {node.name() for node in history(term)}
                cause = next(text for parts, text in _CAUSES.items() if _mentions(kinds, parts))
                return f"It is in the terms of site {name!r}, and looks like {cause}"
    return ""


def _mentions(kinds: set[str], parts: tuple[str, ...]) -> bool:
    return any(part in kind for kind in kinds for part in parts)
