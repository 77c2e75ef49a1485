import pyro
import pytest
import torch


@pytest.fixture(autouse=True)
def clean_state():
    """Each test starts seeded, in float64, with an empty parameter store and one thread."""
    dtype, threads = torch.get_default_dtype(), torch.get_num_threads()
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    yield
    torch.set_default_dtype(dtype)
    torch.set_num_threads(threads)


@pytest.fixture
def float32():
    torch.set_default_dtype(torch.float32)
