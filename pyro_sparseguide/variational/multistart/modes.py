"""Look past the first optimum: keep the best mode, and list the others."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...linalg.gaussian import Gaussian
from ...model.layout import Layout
from ...progress import interruptible
from ..choice import INTERRUPTED
from ..objective import Outcome
from ..schedule.limits import Limits
from .findings import LEAST_LOG_MASS, NOTABLE_LOG_MASS, Modes, Rival
from .fits import BETTER, Fit, Fitter, widened
from .local_search import LocalSearch
from .plateaus import lost_mass, other_scales
from .priors import Priors
from .probes import Change, Probes
from .ridges import off_ridges
from .symmetry import Symmetries

_MOST_COORDINATES = 30_000  # dozens of points are held at once, which a larger model cannot spare
_WORK_PER_STEP = 1.5e5  # of the climbs, for each step of the first fit: about a tenth of its cost
_LEAST_CLIMB, _LONGEST_CLIMB = 10, 100  # steps; a shorter climb gets nowhere
_FEW, _CLIMB_OF_FEW = 64, 40  # so few coordinates are climbed whatever it costs: ODEs, mixtures
_MOST_ROUNDS = 4  # among several modes, one batch of climbs often misses the best
_TINY = 16  # coordinates; these get a second batch, since one can miss even that there are others
_MOST_FITS = 5  # from the climbs' ends; each that stays in the race costs a whole fit
_PROBE_WORK, _PROBES_PER_STEP = 5e7, 6  # any model's probes, or gradients for each step of the fit
_MOST_PROBINGS = 3  # each from a better mode than the last
_MOST_TRIALS = 4  # of scales; each costs a few steps
_MOST_CHANGES, _MOST_RIVALS = 2, 7  # changes combine, and every mode costs a run of chains
_CLEARLY_BETTER = 3.0  # nats; for less, a sound fit is not given up for one that failed
_NEAR = 3.0  # SDs; a start this close to a fit would end in it


class ModeSearch:
    """Fits from each kind of start in turn, and keeps one fit for each mode.

    :param graph: links the latents that share a term.
    :param rough: whether the fits only start chains, and so stop early.
    """

    def __init__(self, fitter: Fitter, layout: Layout, graph: sp.csr_array, rough: bool) -> None:
        self._fitter, self._layout, self._graph, self._rough = fitter, layout, graph, rough
        self._fits: list[Fit] = []  # of different modes, the best first
        self._unlisted: list[np.ndarray] = []

    def run(
        self, first: Outcome, priors: Callable[[np.ndarray], Priors], skipped: str
    ) -> tuple[Outcome, Modes]:
        """The best optimum found, and what is known of the others.

        :param priors: gives those of the coordinates in a mask.
        :param skipped: a reason to do no more than count relabellings.
        """
        self._fits = [home := self._fitter.unscored(first)]
        if home.q.dim > _MOST_COORDINATES:
            return first, Modes(skipped=f"the model has more than {_MOST_COORDINATES:,} latents")
        if first.trouble and skipped:
            return first, Modes(skipped=skipped)
        with np.errstate(all="ignore"):
            return interruptible(lambda: self._search(priors, skipped), self._so_far)

    def _search(
        self, priors: Callable[[np.ndarray], Priors], skipped: str
    ) -> tuple[Outcome, Modes]:
        (home,) = self._fits
        self._symmetries, taken = Symmetries(home.held, self._layout, home.q), home.outcome.history
        if not skipped:
            self._priors = priors(home.held.globals | (home.q.dim <= _FEW))
            self._fits = [off_ridges(self._fitter, home, self._rough)]
            self._climb(len(taken))
            self._move_scales()
            skipped = self._probe(len(taken))
            self._combine()
            self._permute()
            self._polish(home)
        unlisted = np.unique(np.concatenate([np.empty(0, int), *self._unlisted]))
        best = self._fits[0]
        copies = self._symmetries.count(best.q)
        return best.outcome, Modes(tuple(self._rivals()), unlisted, copies, skipped)

    def _so_far(self) -> tuple[Outcome, Modes]:
        return replace(self._fits[0].outcome, trouble=INTERRUPTED), Modes(skipped=INTERRUPTED)

    def _climb(self, taken: int) -> None:
        """Fit from the summits of other starts. The first fit has ``taken`` so many steps."""
        _, held, q, _ = self._fits[0]
        few = q.dim <= _FEW
        search = LocalSearch(held, q, thorough=few)
        least = _CLIMB_OF_FEW if few else _LEAST_CLIMB
        steps = int(np.clip(taken * _WORK_PER_STEP / search.work, least, _LONGEST_CLIMB))
        for done in range(_MOST_ROUNDS if few else 1):
            search.climb_from(self._priors.starts(), steps)
            if not search.is_rugged and (done or q.dim > _TINY):
                break
        left = _MOST_FITS
        for place in search.rivals(lambda: self._fits[0].q.loc):
            if self._is_known(place) or not self._fits[0].is_resolved_at(place):
                continue
            if left:
                left -= 1
                self._enter(replace(q, loc=place))
            elif len(rivals := self._rivals()) > 1:  # where several had mass, so may the rest
                self._unlisted += [rival.coordinates for rival in rivals]
                break
        if search.jagged is not None:  # of so many peaks, the climbs meet only a sample
            found = (np.intersect1d(r.coordinates, search.jagged) for r in self._rivals())
            self._unlisted += [coordinates for coordinates in found if len(coordinates)]

    def _move_scales(self) -> None:
        _, held, q, _ = self._fits[0]
        for scale, start in itertools.islice(other_scales(held, q, self._priors), _MOST_TRIALS):
            self._place(self._fitter.moved(self._best(), scale, start), np.array([scale]))

    def _probe(self, taken: int) -> str:
        """Fit or list the modes that differ in few coordinates. Returns why not all, if so."""
        for probing in range(_MOST_PROBINGS):
            _, held, q, _ = self._fits[0]
            work = max(_PROBE_WORK, _PROBES_PER_STEP * taken * held.work)
            probes = Probes(held, q, self._graph, self._priors.peak, work)
            rivals = self._rivals()
            changes = [change for change in probes.changes() if not self._covers(rivals, change)]
            changes = [c for c in changes if self._fits[0].is_resolved_at(_changed(q, [c]).loc)]
            better = [change for change in changes if change.log_mass > _CLEARLY_BETTER]
            if better and probing + 1 < _MOST_PROBINGS:
                self._enter(_changed(q, better))
            if self._fits[0].q is q:
                break
        if len(changes) > _MOST_CHANGES:
            changes = [change for change in changes if change.log_mass > NOTABLE_LOG_MASS]
        if len(changes) > _MOST_CHANGES:
            self._unlisted += [change.coordinates for change in changes]
        else:
            for change in changes:
                self._list(_changed(q, [change]), change.log_mass)
        return "" if probes.complete else "probing every coordinate would cost more than the fit"

    def _covers(self, rivals: list[Rival], change: Change) -> bool:
        """Whether a rival, or a relabelling, already has the changed values."""
        best, own = self._fits[0], change.coordinates
        start = _changed(best.q, [change])
        if not np.array_equal(loc := self._symmetries.aligned(start.loc, best.q), start.loc):
            if (np.abs(loc - best.q.loc) < _NEAR * best.q.sd).all():
                return True
        changed = best._replace(q=start)
        return any(
            np.isin(own, rival.coordinates).any()
            and not np.isin(own, self._differences(changed, best._replace(q=rival.gaussian))).any()
            for rival in rivals
        )

    def _list(self, q: Gaussian, log_mass: float) -> None:
        """Add a mode that is known to be there. It stays unfitted if steps lead out of it, as
        from a slab into its spike."""
        best = self._best()
        rough = best._replace(q=q, elbo=best.elbo + float(log_mass))
        fit = self._fitter.fit(best, q, Limits(rough=True))
        stayed = np.isin(rough.differences(best), fit.differences(best)).all()
        self._fits.append(fit if stayed and not fit.has_failed else rough)

    def _combine(self) -> None:
        """Two modes that differ from the best in separate coordinates suggest a third."""
        _, held, q, _ = self._fits[0]
        pairs = list(itertools.combinations(rivals := self._rivals(), 2))
        while pairs and not self._unlisted:
            a, b = pairs.pop()
            if np.isin(a.coordinates, b.coordinates).any():
                continue
            loc = a.gaussian.loc + b.gaussian.loc - q.loc
            loc[a.coordinates], loc[b.coordinates] = (x.gaussian.loc[x.coordinates] for x in (a, b))
            widening = np.ones(q.dim)
            widening[b.coordinates] = (b.gaussian.sd / a.gaussian.sd)[b.coordinates]
            both = self._fits[0]._replace(q=widened(a.gaussian, loc, widening))
            heights = held.density.value(np.stack([loc, q.loc, a.gaussian.loc, b.gaussian.loc]))
            log_mass = a.log_mass + b.log_mass + heights @ [1, 1, -1, -1]
            differs = (len(self._differences(both, fit)) for fit in self._fits)
            if log_mass > LEAST_LOG_MASS and all(differs):
                self._list(both.q, log_mass)
                new = Rival(both.q, log_mass, np.append(a.coordinates, b.coordinates))
                pairs, rivals = pairs + [(new, rival) for rival in rivals], [*rivals, new]
            if len(rivals) > _MOST_RIVALS:
                self._unlisted += [rival.coordinates for rival in rivals]

    def _permute(self) -> None:
        """Where a rival has the best mode's values in another order, so may each other mode's be.

        The climbs can miss one of the labellings that unequal priors tell apart.
        """
        _, held, q, _ = self._fits[0]
        rivals, least = self._rivals(), held.density.value(q.loc[None])[0] + LEAST_LOG_MASS
        orders = [order for rival in rivals if (order := _order_of(rival, q)) is not None]
        for order, rival in itertools.product(orders, rivals):
            if self._unlisted:
                return
            loc = rival.gaussian.loc[order]
            if held.density.value(loc[None])[0] > least and not self._is_known(loc):
                self._enter(replace(q, loc=loc))
                if len(found := self._rivals()) > _MOST_RIVALS:
                    self._unlisted += [rival.coordinates for rival in found]

    def _is_known(self, loc: np.ndarray) -> bool:
        """Whether a fit covers the point, and has not blurred a far higher peak there."""
        for _, held, q, _ in self._fits:
            if (np.abs(self._symmetries.aligned(loc, q) - q.loc) < _NEAR * q.sd).all():
                there, here = held.density.value(np.stack([loc, q.loc]))
                if not there > here + _CLEARLY_BETTER + q.dim:
                    return True
        return False

    def _best(self) -> Fit:
        self._fits[0] = self._fitter.scored(self._fits[0])
        return self._fits[0]

    def _enter(self, start: Gaussian) -> None:
        best = self._best()
        start = replace(start, loc=self._symmetries.aligned(start.loc, best.q))
        moved = (np.abs(start.loc - best.q.loc) > best.q.sd).nonzero()[0]
        self._place(self._fitter.trial(best, start), moved)

    def _place(self, trial: Fit, moved: np.ndarray) -> None:
        """Finish a fit, and put it among the modes unless all that was moved came back."""
        best, *_ = fits = self._fits
        new = self._fitter.finish(best, trial)
        if new.elbo > best.elbo + LEAST_LOG_MASS:  # two places on one ridge are not two modes
            new = off_ridges(self._fitter, new, rough=True)
        wins = new.elbo > best.elbo + (_CLEARLY_BETTER if new.has_failed else BETTER)
        others = [fit for fit in fits if len(self._differences(new, fit))]
        if wins:
            self._fits = [new, *others]
        elif len(others) == len(fits) and not new.has_failed:
            fits += [new] * bool(np.isin(moved, self._differences(new, best)).any())

    def _differences(self, fit: Fit, other: Fit) -> np.ndarray:
        """None if one is a relabelling of the other."""
        return fit._replace(q=self._symmetries.marginals(fit.q, other.q)).differences(other)

    def _polish(self, home: Fit) -> None:
        """A winner that was stopped early is owed the steps that the first fit was allowed."""
        best = self._fits[0]
        if best.is_unsettled and not self._rough and best.q is not home.q:
            self._fits[0] = self._fitter.fit(best, best.q, Limits())

    def _rivals(self) -> list[Rival]:
        (best, *others), heavy = self._fits, []
        for fit in others:
            if len(moved := self._differences(fit, best)):
                lost = [lost_mass(f.held, f.q, self._priors, moved) for f in (fit, best)]
                if (log_mass := fit.elbo - best.elbo + max(lost[0] - lost[1], 0)) > LEAST_LOG_MASS:
                    heavy.append(Rival(fit.q, log_mass, moved))
        return sorted(heavy, key=lambda rival: -rival.log_mass)


def _order_of(rival: Rival, q: Gaussian) -> np.ndarray | None:
    """The permutation that takes the Gaussian's mean to the rival's, if there is one."""
    moved, order = rival.coordinates, np.arange(q.dim)
    if len(moved) > _FEW:
        return None
    gaps = np.abs(rival.gaussian.loc[moved, None] - q.loc[moved]) / q.sd[moved]
    order[moved] = moved[gaps.argmin(1)]
    return order if gaps.min(1).max() < _NEAR and len(np.unique(order)) == q.dim else None


def _changed(q: Gaussian, changes: list[Change]) -> Gaussian:
    loc, widening = q.loc.copy(), np.ones(q.dim)
    for change in changes:
        loc[change.coordinates], widening[change.coordinates] = change.loc, change.widening
    return widened(q, loc, widening)
