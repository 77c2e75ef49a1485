import pyro
import pytest
import torch

from tests import offline

_STRIDE = 1000  # more than any test's own range of seeds, so that two runs share none


def pytest_addoption(parser):
    parser.addoption(
        "--seed",
        type=int,
        default=0,
        metavar="N",
        help="shift the global seed, the `seed` fixture and every parameter named `seed`",
    )


def pytest_collection_modifyitems(config, items):
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        if isinstance(parameters.get("seed"), int):
            parameters["seed"] += _shift(config)


def _shift(config):
    return _STRIDE * config.getoption("seed")


@pytest.fixture(scope="session")
def seed(pytestconfig):
    """The seed for a test whose claim must hold on any seed. It is 0 without ``--seed``."""
    return _shift(pytestconfig)


@pytest.fixture(scope="session", autouse=True)
def no_network(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        offline.enforce(patch, tmp_path_factory.mktemp("no_data"))
        yield


@pytest.fixture(autouse=True)
def clean_state(pytestconfig):
    """Each test starts seeded, in float64, with an empty parameter store and one thread."""
    dtype, threads = torch.get_default_dtype(), torch.get_num_threads()
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    pyro.clear_param_store()
    pyro.set_rng_seed(_shift(pytestconfig))
    yield
    torch.set_default_dtype(dtype)
    torch.set_num_threads(threads)


@pytest.fixture
def float32():
    torch.set_default_dtype(torch.float32)
