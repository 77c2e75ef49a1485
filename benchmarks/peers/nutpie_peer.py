"""nutpie's NUTS on the NumPyro twins, with gradients from JAX, as in nutpie's own JAX backend.

Install it with ``pip install nutpie``. Each gradient is a call of Python, so on the smallest models
nutpie would sample faster from PyMC through Numba, after a longer compilation.
"""

import time

import numpy as np


def nutpie(name: str, seed: int = 0) -> tuple[float, dict[str, np.ndarray]]:
    """Its default tuning, four chains in turn: seconds with compilation, and draws of shape
    ``(4, 1000, ...)``."""
    import jax
    from jax.flatten_util import ravel_pytree
    from numpyro.infer.util import initialize_model
    from nutpie import sample
    from nutpie.compiled_pyfunc import from_pyfunc

    from benchmarks.peers import numpyro_models

    model, args = numpyro_models.load(name)
    jax.clear_caches()  # so that a second call pays for compilation as the first did
    start = time.perf_counter()
    first, potential, constrain, _ = initialize_model(jax.random.key(seed), model, model_args=args)
    flat, unravel = ravel_pytree(first.z)
    both = jax.jit(jax.value_and_grad(lambda x: -potential(unravel(x))))

    def log_density(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(x)
        return float(value), np.asarray(gradient)

    compiled = from_pyfunc(
        len(flat),
        lambda: log_density,
        lambda *seeds: lambda x: {"x": x.copy()},
        [np.dtype("float64")],
        [flat.shape],
        ["x"],
        make_initial_point_fn=lambda own: np.random.default_rng(own).uniform(-2, 2, len(flat)),
    )
    options = {"save_warmup": False, "progress_bar": False}
    trace = sample(compiled, draws=1000, chains=4, cores=1, seed=seed, **options)
    each = jax.vmap(jax.vmap(lambda x: constrain(unravel(x))))
    draws = {site: np.asarray(x) for site, x in each(trace.posterior["x"].values).items()}
    return time.perf_counter() - start, draws
