"""Comparisons are fair only if Pyro, NumPyro and the references describe the same posterior."""

import json
import zipfile

import numpy as np
import pytest
import torch
from pyro import poutine
from pyro.poutine.util import prune_subsample_sites

from benchmarks import models, reference
from benchmarks.models import files, posteriordb

SHIPPED = [name for name in reference.NAMES if name not in models.FROM_FILES]


@pytest.mark.slow
@pytest.mark.parametrize("name", SHIPPED)
def test_twin_has_the_same_log_joint(name: str) -> None:
    import numpyro

    from benchmarks.peers import numpyro_models

    twin, twin_args = numpyro_models.load(name)
    start = numpyro.infer.util.initialize_model(
        numpyro_models.jax.random.key(0),
        twin,
        model_args=twin_args,
        init_strategy=numpyro.infer.init_to_uniform(radius=0.5),
    )
    point = start.postprocess_fn(start.param_info.z)
    expected, _ = numpyro.infer.util.log_density(twin, twin_args, {}, point)

    model, _ = models.load(name)
    args = [torch.tensor(arg) if isinstance(arg, np.ndarray) else arg for arg in twin_args]
    values = {site: torch.tensor(np.asarray(value)) for site, value in point.items()}
    trace = poutine.trace(poutine.condition(model, values)).get_trace(*args)
    assert not prune_subsample_sites(trace).stochastic_nodes
    assert all(trace.nodes[site]["fn"].shape() == value.shape for site, value in values.items())
    assert trace.log_prob_sum().item() == pytest.approx(float(expected), rel=1e-9)


def test_shift_and_width() -> None:
    true = {"x": {"q05": np.array([0, 1]), "q50": np.array([1, 1]), "q95": np.array([6.58, 1])}}
    found = {"x": {"q05": np.array([0, 1]), "q50": np.array([0, 1]), "q95": np.array([3.29, 1])}}
    shift, width = reference.shift_and_width(found, true)
    assert shift["x"] == pytest.approx([-0.5])
    assert width["x"] == pytest.approx([0.5])


@pytest.mark.parametrize("name", reference.NAMES)
def test_a_reference_is_stored_and_its_quantiles_are_in_order(name: str) -> None:
    sites = reference.reference(name)
    assert len(sites) >= 2 and reference.health(name)["max_rhat"] < 1.06
    assert all((np.diff(list(site.values()), axis=0) >= 0).all() for site in sites.values())


@pytest.mark.slow
def test_the_grid_filter_remakes_the_stored_quadrature() -> None:
    from benchmarks.peers.grid_filter import volatility_posterior

    (y,) = models.load("gbp")[1]
    found, evidence = volatility_posterior(y.numpy(), list(reference.LEVELS.values()))
    assert evidence == pytest.approx(reference.log_evidence("gbp"), abs=0.02)
    for site in ("alpha", "lambda", "psi"):
        stored = np.ravel(list(reference.reference("gbp")[site].values()))
        np.testing.assert_allclose(found[site], stored, atol=0.02 * np.ptp(stored))


@pytest.fixture
def publish(tmp_path, monkeypatch):
    """Writes a file into a made-up clone of posteriordb."""
    monkeypatch.setenv("POSTERIORDB", str(tmp_path))

    def write(relative, content):
        path = tmp_path / "posterior_database" / relative
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".zip":
            with zipfile.ZipFile(path, "w") as archive:
                archive.writestr(path.stem, json.dumps(content))
        else:
            path.write_text(json.dumps(content))

    return write


def test_a_posterior_is_read_from_a_clone(publish) -> None:
    entry = {"data_name": "schools", "reference_posterior_name": "other"}
    publish("posteriors/eight_schools-eight_schools_centered.json", entry)
    publish("data/data/schools.json.zip", {"J": 2, "y": [1, 2], "sigma": [3, 4]})
    for kind, values in ("mean_value", [1, 2, 3]), ("mean_squared_value", [5, 13, 25]):
        table = {"names": ["theta[1]", "theta[2]", "mu"], kind: values}
        publish(f"reference_posteriors/summary_statistics/{kind}/{kind}/other.json", table)
    model, args, truth = posteriordb.load("eight_schools_centred")
    assert poutine.trace(model).get_trace(*args).nodes["y"]["value"].tolist() == [1, 2]
    assert truth["theta"]["sd"].tolist() == [2, 3] and truth["mu"]["mean"].tolist() == [3]

    chains = np.arange(100.0).reshape(2, 50), np.full((2, 50), 7.0)
    draws = [{"theta[1]": list(a), "theta[2]": list(b)} for a, b in zip(*chains)]
    publish("reference_posteriors/draws/draws/other.json.zip", draws)
    truth = posteriordb.load("eight_schools_centred")[2]["theta"]
    np.testing.assert_allclose(list(truth.values()), [[4.95, 7], [49.5, 7], [94.05, 7]])


def test_a_posterior_is_read_from_an_extract(publish) -> None:
    publish("a.json", {"posterior": "another", "data": {"y": [0]}, "reference": {}})
    extract = {"data": {"y": [1, 2], "sigma1": 0.5}, "reference": {"mu": {"q50": [5]}}}
    publish("b.json", {"posterior": "garch-garch11"} | extract)
    _, (data,), truth = posteriordb.load("garch11")
    assert data["y"].tolist() == [1, 2] and truth["mu"]["q50"].tolist() == [5]
    with pytest.raises(FileNotFoundError, match="mesquite-mesquite.json is not in"):
        posteriordb.load("mesquite")


@pytest.mark.parametrize("value", [None, np.inf, "n/a"])
def test_a_damaged_extract_is_refused_by_name(publish, value) -> None:
    publish("b.json", {"posterior": "garch-garch11", "data": {"y": [1, value]}, "reference": {}})
    with pytest.raises(ValueError, match=r"b\.json, y .*POSTERIORDB"):
        posteriordb.load("garch11")


def test_the_map_is_read_from_a_clone_or_refused(publish, tmp_path, monkeypatch) -> None:
    with pytest.raises(FileNotFoundError, match=r"traffic_accident_nyc.* is not in .*POSTERIORDB"):
        models.load("nyc")
    data = {"node1": [1, 2], "node2": [2, 3], "E": [1000, 1000, 1], "y": [0, 4, 1]}
    publish("data/data/traffic_accident_nyc.json.zip", data)
    found = np.concatenate(models.load("nyc")[1])
    np.testing.assert_allclose(found, [0, 1, 1, 2, 0, 0, np.log(0.01), 0, 4, 1])
    for damaged, message in [
        (json.dumps(data | {"node1": [0, 1]}), "do not match the 3 tracts"),
        (json.dumps(data | {"y": [0, None, 1]}), "y has missing or infinite values"),
        (json.dumps(data | {"node1": [1]}), "do not match the 3 tracts"),
        (json.dumps({"y": [1]}), "is not traffic_accident_nyc"),
        ("<html>", "Cannot read"),
    ]:
        (tmp_path / "nyc_traffic.json").write_text(damaged)
        with pytest.raises(ValueError, match=message):
            models.load("nyc", tmp_path)
    monkeypatch.delenv("POSTERIORDB")
    assert files.clone() is None and posteriordb.names() == []
