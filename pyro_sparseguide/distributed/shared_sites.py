"""Set up a fit whose groups are spread over the ranks of ``torch.distributed``."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from ..errors import SparseGuideWarning, name_sites
from ..model.density.log_joint import FAILURES, LogJoint
from ..model.density.terms import is_factor, reads_any
from ..model.prototype import Prototype
from ..model.running import sample_sites
from ..structure.interactions import Interactions
from ..structure.sparsity import Sparsity
from .ranks import Ranks

_SPREADS = (0.3, 1.0, 3.0, 10.0)  # of the points compared, since a penalty may be zero at some


@contextmanager
def failing_together(ranks: Ranks) -> Iterator[None]:
    """An error in one rank's set-up reaches the others, instead of leaving them waiting."""
    try:
        yield
    except Exception as error:
        ranks.gather(str(error))
        raise
    for rank, message in enumerate(ranks.gather(None)):
        if message is not None:
            raise RuntimeError(f"Rank {rank} could not start its fit: {message}")


def prior_weights(prototype: Prototype, shared: Sequence[str], ranks: Ranks) -> dict[str, float]:
    """Every rank scores the shared sites, so each takes its share of them."""
    known = {site["name"] for site in sample_sites(prototype.trace)}
    unknown = [name for name in shared if name not in known]
    if unknown:
        raise ValueError(f"shared names {name_sites(unknown)}, which the model does not have.")
    if shared and not set(shared) & set(prototype.layout.sites):
        raise ValueError("shared must name at least one latent site.")
    if shared and prototype.enumerated:
        raise NotImplementedError(
            f"Enumerated {name_sites(prototype.enumerated)} cannot be fitted across ranks. Sum it "
            "out in the model, for example with MixtureSameFamily."
        )
    return dict.fromkeys(shared, ranks.share)


def common_factors(joint: LogJoint, shared: Sequence[str], ranks: Ranks) -> list[str]:
    """The factors that are the same function of the shared sites on every rank: part of the prior.

    A factor that holds a rank's own data differs from rank to rank. An observation that is the
    same everywhere may be either, so it only earns a warning.
    """
    with failing_together(ranks):
        own, factors = _shared_terms(joint, shared)
    views = ranks.gather(own)
    same = [name for name in own if len(views) > 1 and all(v.get(name) == own[name] for v in views)]
    if repeated := [name for name in same if name not in factors]:
        warnings.warn(
            f"Every rank has the same data at {name_sites(repeated)}, which therefore count once "
            "for each rank. If they are one set of observations, add the site to shared.",
            SparseGuideWarning,
            stacklevel=4,
        )
    return [name for name in same if name in factors]


def _shared_terms(joint: LogJoint, shared: Sequence[str]) -> tuple[dict[str, list[str]], set[str]]:
    """The sites that read no private latent, with their totals at points common to all ranks."""
    common = np.append(
        shared_coordinates(joint, shared), np.arange(joint.layout.dim, len(joint.start))
    )
    private = [name for name in joint.layout.sites if name not in shared]
    totals: dict[str, list[str]] = {}
    factors: set[str] = set()
    for k, spread in enumerate(_SPREADS):
        point = joint.probe.copy()
        point[common] = spread * np.random.default_rng(k).standard_normal(len(common))
        with joint.at(point) as flat:
            try:
                _, terms, trace = joint.run(flat)
            except FAILURES:
                continue
            latents = [trace.nodes[name]["value"] for name in private]
            for name, term in terms:
                if name in shared or name in private or not term.requires_grad:
                    continue
                if name in totals or not reads_any(term, latents):
                    totals.setdefault(name, []).append(f"{term.sum().item():.10g}")
                    factors |= {name} if is_factor(trace.nodes[name]) else set()
        if not totals:
            break
    return totals, factors


def shared_coordinates(joint: LogJoint, shared: Sequence[str]) -> np.ndarray:
    """The shared latents in the order of their names, which every rank agrees on."""
    sites = [joint.layout[name] for name in sorted(set(shared) & set(joint.layout.sites))]
    return np.concatenate([np.empty(0, int), *(site.coordinates for site in sites)])


def join_shared(found: Interactions, coordinates: np.ndarray) -> Interactions:
    """Other ranks' data may couple any two shared coordinates."""
    rows, columns = (grid.ravel() for grid in np.meshgrid(coordinates, coordinates))
    block = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=found.graph.shape)
    return found | Interactions(block, np.empty(0, int))


def agree(joint: LogJoint, sparsity: Sparsity, shared: Sequence[str], ranks: Ranks) -> None:
    """Check that all ranks share the same sites, and tell ``ranks`` where they are."""
    layout, latents = joint.layout, shared_coordinates(joint, shared)
    own = {
        name: (layout[name].shape, str(layout[name].support)) if name in layout.sites else ()
        for name in shared
    } | dict(joint.names()[len(layout.sites) :])
    pattern = sparsity.pattern
    last = np.array_equal(pattern.order[-len(latents) :], latents)
    views = ranks.gather((own, last and pattern.full_tail >= len(latents)))
    for rank, (theirs, _) in enumerate(views):
        first = views[0][0]
        differing = [name for name in first | theirs if first.get(name) != theirs.get(name)]
        if differing:
            raise ValueError(
                f"Ranks 0 and {rank} disagree about shared {name_sites(differing)}: "
                f"{first.get(differing[0], 'not shared')} against "
                f"{theirs.get(differing[0], 'not shared')}. Give every rank the same shared sites."
            )
    if not all(ready for _, ready in views):
        raise ValueError(
            "The guide's pattern does not end with a dense block for the shared sites. Pass a new "
            "guide, with a max_nnz that holds its whole factor."
        )
    ranks.shared = np.append(latents, np.arange(layout.dim, len(joint.start)))
    private = [
        site.name
        for site in layout
        if site.name not in shared and not site.plates and sparsity.globals[site.coordinates].all()
    ]
    if private:
        warnings.warn(
            f"Each rank gets its own copy of {name_sites(private)}, which looks global. If it is "
            "one quantity for all ranks, add it to shared.",
            SparseGuideWarning,
            stacklevel=3,
        )
