"""Random models with sums and recursions, in changed coordinates, against dense autograd."""

import pickle
import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close

from pyro_sparseguide.model.density.log_joint import LogJoint
from pyro_sparseguide.model.density.tracing import TracedModel
from pyro_sparseguide.model.prototype import Prototype, init_to_centre
from pyro_sparseguide.model.running import Call

N = 48
LAWS = [dist.Normal(0.0, 1.0), dist.StudentT(4.0), dist.Laplace(0.1, 1.0), dist.Gumbel(0.0, 1.0)]
GAPS = torch.linspace(0.5, 1.5, N, dtype=torch.float64)[:, None]


def loop(step, z, order=1, start=0.0):
    path = [start] * order
    for innovation in z:
        path.append(step(*path[: -order - 1 : -1], innovation))
    return torch.stack(path[order:])


def centred(x):
    return x - x.mean(0)


def filled(z, s, m, phi):
    h = torch.zeros_like(z)
    for t in range(1, N):
        h[t] = phi * h[t - 1].clone() + s * z[t]
    return h


#: Of innovations with shape ``(N, series)``, a positive scale, a real number, and one below one.
FORMS = {
    "scale outside": lambda z, s, m, phi: m + s * z.cumsum(0),
    "scale inside": lambda z, s, m, phi: (m + s * z).cumsum(0),
    "signed scale": lambda z, s, m, phi: (m * z).cumsum(0),
    "last dimension": lambda z, s, m, phi: (s * z).T.cumsum(-1).T,
    "uneven times": lambda z, s, m, phi: (m * GAPS + s * GAPS.sqrt() * z).cumsum(0),
    "backwards": lambda z, s, m, phi: z.flip(0).cumsum(0).flip(0),
    "from a start": lambda z, s, m, phi: torch.cat([m.expand(z[:1].shape), s * z[1:]]).cumsum(0),
    "from zero": lambda z, s, m, phi: torch.cat([0 * GAPS[:1] * z[:1], z[1:]]).cumsum(0),
    "with a pause": lambda z, s, m, phi: torch.where((GAPS - 1).abs() < 0.1, m, s * z).cumsum(0),
    "moving scale": lambda z, s, m, phi: ((m * GAPS).exp() * z).cumsum(0),
    "twice": lambda z, s, m, phi: (m + (s * z).cumsum(0)).cumsum(0) / N,
    "repeated": lambda z, s, m, phi: z.cumsum(0) + s * z.cumsum(0).sin(),
    "centred walk": lambda z, s, m, phi: centred(s * z.cumsum(0)),
    "first order": lambda z, s, m, phi: loop(lambda h, e: m + phi * (h - m) + s * e, z),
    "from its level": lambda z, s, m, phi: loop(lambda h, e: m + phi * (h - m) + s * e, z, 1, m),
    "innovation first": lambda z, s, m, phi: loop(lambda h, e: e + 0.8 * h + m, s * z),
    "third order": lambda z, s, m, phi: loop(
        lambda a, b, c, e: -s * e + 0.5 * a + 0.2 * phi * b - 0.1 * c, z, 3
    ),
    "nonlinear": lambda z, s, m, phi: loop(
        lambda h, e: phi * torch.as_tensor(h).tanh() + s * (1 - phi**2).sqrt() * e, z
    ),
    "filled in place": filled,
    "loop in a loop": lambda z, s, m, phi: loop(
        lambda h, e: h + e / N, loop(lambda v, e: phi * v + s * e, z)
    ),
    "centred loop": lambda z, s, m, phi: centred(loop(lambda h, e: phi * h + s * e, z)),
    "less the mean": lambda z, s, m, phi: centred(m + s * z),
    "weighted sum": lambda z, s, m, phi: z - (GAPS * z).sum(0) / N,
    "mean twice": lambda z, s, m, phi: (z - z.mean(0)) * s + z.sum(0).square() / N**2,
    "minus the rest": lambda z, s, m, phi: torch.cat([z[1:], -z[1:].sum(0, True)]),
    "Python's sum": lambda z, s, m, phi: z - sum(z) / N,
}
LEFT_ALONE = {
    "a signed scale in a loop": lambda z, s, m, phi: loop(lambda h, e: phi * h + m * e, z),
    "a scale that can be zero": lambda z, s, m, phi: loop(lambda h, e: phi * h + m.relu() * e, z),
    "a squared scale": lambda z, s, m, phi: loop(lambda h, e: phi * h + m * m * e, z),
    "positive steps": lambda z, s, m, phi: z.exp().cumsum(0),
    "not affine": lambda z, s, m, phi: loop(lambda h, e: phi * h + e + 0.1 * e**2, z),
    "a moving average": lambda z, s, m, phi: (z + phi * z.roll(1, 0)).cumsum(0),
    "a softmax beside it": lambda z, s, m, phi: z.cumsum(0) + z.softmax(0),
    "short": lambda z, s, m, phi: z.view(4, N // 4, -1).cumsum(1).view(z.shape),
    "no sum": lambda z, s, m, phi: m + s * z,
}


def random_model(form, seed):
    rng = random.Random(seed)
    series, law, by_step = rng.choice([1, 2]), rng.choice(LAWS), rng.random() < 0.25
    y, counts = torch.randn(N, series), rng.random() < 0.5

    def model():
        s = pyro.sample("s", dist.LogNormal(-1.0, 0.5).expand([series]).to_event(1))
        m = pyro.sample("m", dist.Normal(0.2, 1.0))
        phi = pyro.sample("phi", dist.Uniform(-1.0, 1.0))
        if by_step:
            z = torch.stack(
                [pyro.sample(f"z_{t}", law.expand([series]).to_event(1)) for t in range(N)]
            )
        else:
            z = pyro.sample("z", law.expand([N, series]).to_event(2))
        x = form(z, s, m, phi)
        observed = dist.Poisson((0.1 * x).exp()) if counts else dist.Normal(x, 1.0)
        pyro.sample("y", observed.to_event(2), obs=y.abs().round())

    return model


def trace(model):
    return TracedModel(LogJoint(Prototype(Call(model, (), {}), init_to_centre)), seek=True)


def log_joint(model, layout, flat):
    """Pyro's own, in the unconstrained coordinates."""
    values, total = {}, 0
    for site, piece in layout.split(flat):
        values[site.name] = site.transform(free := piece.view(site.free_shape))
        total = total + site.transform.log_abs_det_jacobian(free, values[site.name]).sum()
    return total + poutine.trace(poutine.condition(model, values)).get_trace().log_prob_sum()


@pytest.mark.parametrize("repeat", range(2))
@pytest.mark.parametrize("name", FORMS)
def test_the_map_and_the_density(name, repeat):
    model = random_model(FORMS[name], f"{name} {repeat}")
    traced = trace(model)
    change, density, found = traced.changed
    change, layout = pickle.loads(pickle.dumps(change)), traced.joint.layout
    point = change.pull(own := 0.5 * torch.randn(layout.dim))
    assert_close(change.push(point)[0], own)
    slopes = jacobian(lambda w: change.push(w)[0], point, vectorize=True)
    assert_close(change.push(point)[1], slopes.slogdet()[1])
    if change.matrix is not None:
        assert_close(torch.from_numpy(change.matrix.toarray()), slopes)

    def expected(w):
        x, volume = change.push(w)
        return log_joint(model, layout, x) + volume

    value, gradient = density.value_and_gradient(points := point.numpy()[None])
    assert_close(torch.tensor(value[0]), expected(point))
    assert_close(torch.from_numpy(gradient[0]), jacobian(expected, point))
    second = hessian(expected, point, vectorize=True)
    columns = [rows[0].copy() for _, rows in density.hessian_products(points, np.eye(layout.dim))]
    assert_close(
        torch.from_numpy(np.array(columns)), second, atol=1e-9 * second.abs().max(), rtol=0
    )
    outside = second[~torch.from_numpy(found.graph.toarray())]
    assert outside.abs().max() < 1e-12 * second.abs().max()
    assert np.median(np.diff(found.graph.indptr)) <= 14


@pytest.mark.parametrize("name", LEFT_ALONE)
def test_what_is_left_alone(name):
    assert trace(random_model(LEFT_ALONE[name], name)).changed is None


@pytest.mark.parametrize("name", ["from its level", "filled in place", "scale inside"])
def test_a_non_centred_series_stays_so(name):
    """The innovations behind the new coordinates do not depend on the scale or the level."""
    traced = trace(random_model(FORMS[name], name))
    layout, point = traced.joint.layout, 0.5 * torch.randn(traced.joint.layout.dim)
    slopes = jacobian(lambda w: traced.changed.change.push(w)[0], point, vectorize=True)
    assert slopes[layout["phi"].start + 3 :, : layout["phi"].start].abs().max() < 1e-12


def test_a_scale_that_is_a_parameter_is_kept_out_of_the_map():
    def model(form):
        z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([N]).to_event(1))
        s = pyro.param("s", torch.tensor(0.5), dist.constraints.positive)
        pyro.sample("y", dist.Normal(form(z, s), 1.0).to_event(1), obs=GAPS[:, 0])

    assert trace(lambda: model(lambda z, s: (s * z).cumsum(0))).changed.change.matrix is not None
    assert trace(lambda: model(lambda z, s: loop(lambda h, e: h + s * e, z))).changed is None


def test_a_sum_that_couples_nothing_is_left_alone():
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([N]).to_event(1))
        pyro.factor("tilt", pyro.sample("s", dist.Beta(2.0, 2.0)) * (z.sum() + z.cumsum(0)[-1]))

    assert trace(model).changed is None
