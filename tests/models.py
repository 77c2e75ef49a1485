"""Small models with known answers, and the dense computations that give those answers."""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import SVI

from pyro_sparseguide import Adadelta, TraceSTL_ELBO
from pyro_sparseguide.distributions import AutoRegressive


def mixed(x, group, num_groups, y=None):
    """A linear mixed model with known variances, so its posterior is Gaussian."""
    beta = pyro.sample("beta", dist.Normal(0.0, 3.0).expand([x.shape[1]]).to_event(1))
    with pyro.plate("groups", num_groups):
        b = pyro.sample("b", dist.Normal(0.0, 0.8))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal((x * beta).sum(-1) + b[..., group], 0.5), obs=y)


def mixed_data(num_groups=6, rows=30):
    x = torch.stack([torch.ones(rows), torch.randn(rows)], 1)
    group = torch.randperm(rows) % num_groups
    y = 1 - x[:, 1] + torch.randn(num_groups)[group] + 0.5 * torch.randn(rows)
    return x, group, num_groups, y


def mixed_posterior(x, group, num_groups, y):
    """The exact posterior of (beta, b), and the log evidence."""
    design = torch.cat([x, torch.eye(num_groups)[group]], 1)
    prior = torch.tensor([9.0] * x.shape[1] + [0.64] * num_groups)
    covariance = (torch.diag(1 / prior) + design.T @ design / 0.25).inverse()
    marginal = design * prior @ design.T + 0.25 * torch.eye(len(y))
    evidence = dist.MultivariateNormal(torch.zeros_like(y), marginal).log_prob(y)
    return dist.MultivariateNormal(covariance @ design.T @ y / 0.25, covariance), evidence.item()


def glmm(x, group, num_groups, y=None):
    beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    scale = pyro.sample("scale", dist.LogNormal(-0.5, 0.4))
    with pyro.plate("groups", num_groups):
        b = pyro.sample("b", dist.Normal(0.0, scale))
    with pyro.plate("rows", len(x)):
        rate = (beta[..., 0] + beta[..., 1] * x + b[..., group]).exp()
        pyro.sample("y", dist.Poisson(rate), obs=y)


def glmm_data(num_groups=12, rows=72):
    x, group = torch.randn(rows), torch.randperm(rows) % num_groups
    y = torch.poisson((1.5 + 0.3 * x + 0.6 * torch.randn(num_groups)[group]).exp())
    return x, group, num_groups, y


def volatility(y):
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    phi = pyro.sample("phi", dist.Beta(30.0, 10.0))
    h = pyro.sample("h", AutoRegressive(phi[..., None], 0.4, len(y)))
    with pyro.plate("days", len(y)):
        pyro.sample("y", dist.Normal(0.0, ((level + h) / 2).exp()), obs=y)


def dense_derivatives(model, args, point):
    """The gradient and Hessian of Pyro's own log joint, in a dictionary of unconstrained values."""
    sites = dict(poutine.trace(model).get_trace(*args).iter_stochastic_nodes())

    def log_joint(flat):
        values, total = {}, 0
        for (name, free), part in zip(
            point.items(), flat.split([v.numel() for v in point.values()])
        ):
            transform, part = (
                torch.distributions.biject_to(sites[name]["fn"].support),
                part.view(free.shape),
            )
            values[name] = transform(part)
            total = total + transform.log_abs_det_jacobian(part, values[name]).sum()
        return (
            total + poutine.trace(poutine.condition(model, values)).get_trace(*args).log_prob_sum()
        )

    flat = torch.cat([value.flatten() for value in point.values()])
    functional = torch.autograd.functional
    return functional.jacobian(log_joint, flat), functional.hessian(log_joint, flat)


def train(model, guide, args, steps, loss=None, optim=None):
    svi = SVI(model, guide, optim or Adadelta(), loss or TraceSTL_ELBO())
    return [svi.step(*args) for _ in range(steps)]


def covariance_of(guide):
    """The guide's dense covariance, through its public transform."""
    transform, dim = guide.get_transform(), guide.structure.dim
    root = (transform(torch.eye(dim)) - transform(torch.zeros(dim))).detach()
    return root.T @ root


def assert_posterior(guide, exact, tolerance=1e-7):
    """Means and covariances agree, in units of the exact standard deviations."""
    sd = exact.stddev
    assert ((guide.get_posterior().mean - exact.mean) / sd).abs().max() < tolerance
    assert ((covariance_of(guide) - exact.covariance_matrix) / sd.outer(sd)).abs().max() < tolerance
