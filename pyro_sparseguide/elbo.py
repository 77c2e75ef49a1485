"""The sticking-the-landing ELBO."""

from collections.abc import Callable
from typing import Any

from pyro import poutine
from pyro.distributions import Delta
from pyro.distributions.util import scale_and_mask
from pyro.infer import Trace_ELBO
from pyro.poutine.messenger import Messenger

from .distributions import SparseMultivariateNormal
from .distributions.changed_normal import ChangedNormal


class TraceSTL_ELBO(Trace_ELBO):
    """``Trace_ELBO`` without the score term in the gradient of the guide's log density.

    That term has mean zero, so the gradient stays unbiased, and without it the gradient is zero
    for every draw once the guide equals the posterior. This is Tan and Nott's second estimator,
    and the path derivative of Roeder, Wu and Duvenaud (2017). The arguments and the loss are
    those of ``Trace_ELBO``, as is the treatment of sites that are not reparametrised.

    With :class:`AutoSparseGaussian` it costs nothing extra. Any other guide is run twice.
    """

    def _get_trace(self, model: Callable, guide: Callable, args: tuple, kwargs: dict) -> Any:
        with _DetachFirstSite() as first:
            model_trace, guide_trace = super()._get_trace(model, guide, args, kwargs)
        sites = {
            name: site
            for name, site in guide_trace.nodes.items()
            if site["type"] == "sample" and _has_score(site["fn"]) and name != first.detached
        }
        if sites:
            self._cancel_scores(sites, guide_trace, guide, args, kwargs, first.subsamples)
        return model_trace, guide_trace

    @staticmethod
    def _cancel_scores(
        sites: dict, trace: Any, guide: Callable, args: tuple, kwargs: dict, subsamples: dict
    ) -> None:
        """Rerun the guide with its draws held still; what gradient remains is the score.

        Detaching each site's parameters instead would cut the path through earlier draws.
        """
        values = {n: s["value"].detach() for n, s in trace.nodes.items() if s["type"] == "sample"}
        with poutine.block(), _Hold(values | subsamples) as rerun:
            guide(*args, **kwargs)
        for name, site in sites.items():
            try:
                score = rerun.distributions[name].log_prob(values[name])
            except (NotImplementedError, KeyError):
                continue  # a flow without an inverse keeps its score, and stays unbiased
            score = scale_and_mask(score, site["scale"], site["mask"])
            parts = site["score_parts"]
            entropy = parts.entropy_term - (score - score.detach())
            site["score_parts"] = parts._replace(entropy_term=entropy)


def _has_score(fn: Any) -> bool:
    while hasattr(fn, "base_dist") and not hasattr(fn, "transforms"):
        if not fn.has_rsample:
            return False
        fn = fn.base_dist
    return getattr(fn, "has_rsample", False) and not isinstance(fn, Delta)


class _DetachFirstSite(Messenger):
    """A sparse Gaussian that is drawn first depends on no other draw, so it needs no rerun."""

    def __init__(self) -> None:
        super().__init__()
        self.detached: str | None = None
        self.subsamples: dict[str, Any] = {}
        self._first = True

    def _pyro_post_sample(self, msg: Any) -> None:
        if type(msg["fn"]).__name__ == "_Subsample":
            self.subsamples.setdefault(msg["name"], msg["value"])
            return
        if self._first and isinstance(msg["fn"], SparseMultivariateNormal | ChangedNormal):
            msg["fn"], self.detached = msg["fn"].detached(), msg["name"]
        self._first = False


class _Hold(Messenger):
    """Gives sites fixed values, and notes their distributions."""

    def __init__(self, values: dict[str, Any]) -> None:
        super().__init__()
        self.values, self.distributions = values, dict[str, Any]()

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] in self.values:
            msg["value"], msg["done"] = self.values[msg["name"]], True
            self.distributions[msg["name"]] = msg["fn"]
