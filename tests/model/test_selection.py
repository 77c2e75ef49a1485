"""Which sites are globals follows from the model's structure, whatever they are called."""

import string
from itertools import count

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_sparseguide import AutoSparseGaussian, fit, load
from pyro_sparseguide.guide.sparse_gaussian import core_of
from pyro_sparseguide.model.selection import global_sites


class Sites:
    """Samples sites under names that say nothing, and notes which are meant as globals."""

    def __init__(self, naming):
        self.numbers, self.naming, self.globals = count(), naming, []

    def local(self, fn, obs=None):
        return pyro.sample(self.naming(next(self.numbers)), fn, obs=obs)

    def shared(self, fn):
        self.globals.append(name := self.naming(next(self.numbers)))
        return pyro.sample(name, fn)

    def real(self):
        return self.shared(dist.Normal(0.0, 1.0))

    def scale(self):
        return self.shared(dist.LogNormal(0.0, 0.3))

    def observe(self, mean, scale=1.0):
        self.local(dist.Normal(mean, scale).to_event(mean.dim()), torch.ones(mean.shape))

    def walk(self, steps, scale):
        levels = [0.0]
        for _ in range(steps):
            levels.append(self.local(dist.Normal(levels[-1], scale)))
        return torch.stack(levels[1:])


def schools(s):
    scale, mean = s.scale(), s.real()
    for _ in range(20):
        s.observe(s.local(dist.Normal(mean, scale)))


def series_with_coefficients_that_act_on_some_steps(s):
    scale, coefficients = s.scale(), torch.stack([s.real() for _ in range(3)])
    s.observe(s.walk(80, scale) + torch.eye(8)[:, :3].repeat_interleave(10, 0) @ coefficients)


def series_beside_a_regression(s):
    noise = s.scale()
    s.observe(torch.randn(5, 20) @ torch.stack([s.real() for _ in range(20)]), noise)
    s.observe(s.walk(80, s.scale()), noise)


def series_beside_a_small_plate(s):
    mean = s.real()
    with pyro.plate("groups", 5):
        effects = s.local(dist.Normal(mean, 1.0))
    s.observe(effects)
    s.observe(s.walk(60, s.scale()))


def seasonal_series(s):
    scale, past = s.scale(), [0.0] * 7
    for _ in range(120):
        past.append(s.local(dist.Normal((past[-1] + past[-7]) / 2, scale)))


def nested_loops(s):
    between, within = s.scale(), s.scale()
    for k in range(30):
        district = s.local(dist.Normal(0.0, between))
        for _ in range(2 + k % 7):
            s.observe(s.local(dist.Normal(district, within)))


def loop_of_ragged_vectors(s):
    scale = s.scale()
    for k in range(20):
        s.observe(s.local(dist.Normal(0.0, scale).expand([1 + k % 4]).to_event(1)))


def loop_with_a_plate_in_each_step(s):
    scale = s.scale()
    for k in range(20):
        mean = s.local(dist.Normal(0.0, scale))
        with pyro.plate(f"trials_{k}", 4):
            s.local(dist.Normal(mean, 1.0))


def hyperparameters_of_many_plates(s):
    for k in range(10):
        mean, scale = s.real(), s.scale()
        with pyro.plate(f"levels_{k}", 20):
            s.local(dist.Normal(mean, scale))


def two_regressions(s):
    for _ in range(2):
        s.observe(torch.randn(9, 6) @ torch.stack([s.real() for _ in range(6)]), s.scale())


def hyperprior_of_a_loop(s):
    mean = s.shared(dist.Normal(s.real(), 1.0))
    for _ in range(20):
        s.observe(s.local(dist.Normal(mean, 1.0)))


def scale_of_one_step(s):
    levels = s.walk(40, s.scale())
    s.observe(levels[-1], s.scale())


def in_letters(number):
    return "".join(string.ascii_lowercase[int(digit)] for digit in str(number))


@pytest.mark.parametrize(
    "body",
    [
        schools,
        series_with_coefficients_that_act_on_some_steps,
        series_beside_a_regression,
        series_beside_a_small_plate,
        seasonal_series,
        nested_loops,
        loop_of_ragged_vectors,
        loop_with_a_plate_in_each_step,
        hyperparameters_of_many_plates,
        two_regressions,
        hyperprior_of_a_loop,
        scale_of_one_step,
    ],
)
def test_globals_are_found_among_sites_that_are_all_named_alike(body):
    runs = []

    def model():
        torch.manual_seed(0)
        runs.append(Sites("beta{}".format))
        body(runs[-1])

    guide = AutoSparseGaussian(model)
    guide()
    shape = core_of(guide).shape
    assert [site.name for site in global_sites(shape.layout, shape.sparsity)] == runs[0].globals


def test_a_summary_leaves_out_a_loop_over_words_also_once_stored(tmp_path):
    def model():
        schools(Sites(in_letters))

    result = fit(model, correct=False)
    result.save(tmp_path / "a.fit")
    for each in (result, load(tmp_path / "a.fit", model)):
        assert list(each.summary().index) == ["a", "b"]
