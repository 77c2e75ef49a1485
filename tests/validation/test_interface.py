"""Labels, refusals and warnings of ``cross_validate``; ``compare`` and its plot."""

import pickle

import matplotlib
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_sparseguide import compare, fit, load, plots
from pyro_sparseguide.errors import AccuracyWarning
from tests.sampling.exact import binary, binary_data

matplotlib.use("agg")
X = torch.linspace(-1, 1, 24, dtype=torch.float64)
Y = (2 * X + torch.randn(24, generator=torch.Generator().manual_seed(0))).reshape(6, 4)
CODES = np.arange(24) % 6


def line(y, sloped=True):
    mean = pyro.sample("a", dist.Normal(0.0, 1.0))
    mean = mean + sloped * X.reshape(6, 4) * pyro.sample("b", dist.Normal(0.0, 2.0))
    pyro.sample("y", dist.Normal(mean, 1.0).to_event(2), obs=y)


@pytest.fixture(scope="module")
def result():
    return fit(line, (Y,), seed=0)


def test_labels_of_any_ordinary_kind(result):
    expected, words = result.cross_validate(CODES, seed=0), ["abcdef"[k] for k in CODES]
    kinds = torch.tensor(CODES), torch.tensor(CODES).reshape(6, 4), list(torch.tensor(CODES))
    kinds += pd.to_datetime(CODES, unit="D"), [(k // 2, k % 2) for k in CODES], np.array(words)
    kinds += words, pd.Series(words, np.arange(24)[::-1]), pd.Series(words, dtype="category")
    for groups in kinds:
        cv = result.cross_validate(groups, seed=0)
        np.testing.assert_array_equal(cv.pointwise, expected.pointwise)
    assert list(cv.labels) == list("abcdef") and "6 groups of 24" in repr(cv)
    assert cv.se == pytest.approx(6**0.5 * np.std(cv.pointwise, ddof=1))


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"groups": CODES[1:]}, ValueError, "23 labels.*24 observations at site 'y'"),
        (
            {"groups": ["a"] * 23 + [None]},
            ValueError,
            r"missing 1 of its labels \(first at index 23",
        ),
        ({"groups": torch.full((24,), np.nan)}, ValueError, "missing 24"),
        ({"groups": CODES.reshape(4, 6)}, ValueError, r"shape \(4, 6\).*shape \(6, 4\)"),
        ({"groups": "subject"}, TypeError, "a label for each observation"),
        ({"groups": 10}, TypeError, "a label for each observation"),
        ({"sites": "a"}, ValueError, "'a' is neither observed.*site 'y'"),
        ({"sites": []}, TypeError, "list of names"),
        ({"max_refits": -1}, ValueError, "max_refits"),
    ],
)
def test_bad_input(result, options, error, message):
    with pytest.raises(error, match=message):
        result.cross_validate(**options)


def test_a_model_without_data():
    with pytest.raises(ValueError, match="no observations"):
        fit(lambda: pyro.sample("x", dist.Normal(0.0, 1.0))).cross_validate()


def test_a_stored_result_gives_the_same(result, tmp_path, capsys):
    result.save(tmp_path / "a.fit")
    state, expected = torch.get_rng_state(), result.cross_validate(seed=1, progress_bar=True)
    assert torch.equal(state, torch.get_rng_state()) and "cross-validate" in capsys.readouterr().err
    for stored in (load(tmp_path / "a.fit", line, (Y,)), pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(stored.cross_validate(seed=1).pointwise, expected.pointwise)
    with pytest.raises(ValueError, match="without its data"):
        load(tmp_path / "a.fit", line).cross_validate()


def test_an_unchecked_gaussian_is_doubted_as_a_whole(result):
    with pytest.warns(AccuracyWarning, match="24 of 24 terms.*refine"):
        cv = fit(line, (Y,), correct=False).cross_validate()
    with pytest.warns(AccuracyWarning, match="'rough' have doubtful terms"):
        assert compare({"rough": cv, "sound": result.cross_validate()}).doubtful["rough"] == 24


@pytest.mark.parametrize(
    "groups",
    [pd.Series(CODES.astype("datetime64[D]").astype("datetime64[ns]")), [(k, 0) for k in CODES]],
    ids=["dates", "pairs"],
)
def test_doubtful_terms_are_listed_and_marked_by_the_users_labels(result, groups):
    with pytest.warns(AccuracyWarning, match="6 of 6 terms"):
        cv = fit(line, (Y,), correct=False).cross_validate(groups)
    assert cv.doubtful == list(groups)[:6]
    figure = plots.differences({"rough": cv, "sound": result.cross_validate(groups)})
    assert [len(each.get_xdata()) for each in figure.axes[0].lines[1:]] == [0, 6]


def test_a_score_has_no_public_member_but_the_documented_ones(result):
    members = {name for name in dir(result.cross_validate()) if not name.startswith("_")}
    assert members == {"elpd", "se", "pointwise", "labels", "doubtful", "refitted"}


def test_learned_parameters_are_reported():
    def model():
        scale = pyro.param("spread", torch.tensor(1.0), dist.constraints.positive)
        with pyro.plate("rows", 24):
            pyro.sample(
                "y", dist.Normal(pyro.sample("b", dist.Normal(0.0, 1.0)), scale), obs=2 * Y.ravel()
            )

    with pytest.warns(AccuracyWarning, match="'spread' were learned from all the data"):
        cv = fit(model, seed=0).cross_validate(seed=0)
    exact = dist.Normal(0.0, (1 + pyro.param("spread").item() ** 2) ** 0.5).log_prob(2 * Y.ravel())
    np.testing.assert_allclose(cv.pointwise, exact, atol=0.1)


def test_compare_gives_paired_differences(result):
    flat, sloped = fit(line, (Y.float(), False)).cross_validate(), result.cross_validate()
    scores, gaps = {"flat": flat, "sloped": sloped}, flat.pointwise - sloped.pointwise
    table = compare(scores)
    assert list(table.index) == ["sloped", "flat"]
    np.testing.assert_allclose(table.elpd_diff, [0, gaps.sum()])
    np.testing.assert_allclose(table.se_diff, [0, 24**0.5 * gaps.std(ddof=1)])
    np.testing.assert_allclose(plots.differences(scores).axes[0].lines[1].get_ydata(), gaps)


def test_compare_refuses_other_data(result):
    cv = result.cross_validate()
    for other, error, message in [
        (fit(line, (Y.flip(0),)).cross_validate(), ValueError, "values differ"),
        (result.cross_validate(CODES), ValueError, "groups differ, first at observation 6"),
        (result, TypeError, "'b' is a FitResult"),
    ]:
        with pytest.raises(error, match=message):
            compare({"a": cv, "b": other})
    with pytest.raises(ValueError, match="at least two"):
        compare({"a": cv})


def test_approximate_locals_earn_a_warning(monkeypatch):
    monkeypatch.setattr("pyro_sparseguide.sampling.driver.history._MOST_NUMBERS", 4e5)
    with pytest.warns(AccuracyWarning, match="too large to keep draws"):
        fit(binary, binary_data(300), seed=0).cross_validate(seed=0)


def test_compare_takes_vectors_that_differ_only_by_rounding():
    def model(y):
        mean = pyro.sample("mean", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.MultivariateNormal(mean, torch.eye(2)), obs=y)

    y = torch.randn(300, 2)
    wide, narrow, other = (
        fit(model, (data,)).cross_validate() for data in (y, y.float(), y + 1e-4)
    )
    assert len(compare({"wide": wide, "narrow": narrow})) == 2
    with pytest.raises(ValueError, match="values differ"):
        compare({"wide": wide, "other": other})
