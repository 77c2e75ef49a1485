"""The gallery's scoring against known answers, and its models against their references."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtri

from benchmarks.gallery import cases, scoring
from benchmarks.gallery.scoring import Extreme, Measurement, NutsRun, Score, Trial

NORMAL = ndtri((np.arange(4000) + 0.5) / 4000)
STANDARD = {"index": [0], "sd": [1.0], "q05": [-1.6449], "q50": [0.0], "q95": [1.6449]}
RIGHT = Score(Extreme(0.1, "a"), Extreme(0.9, "a"), Extreme(1.2, "a"))
WRONG = Score(Extreme(2.0, "b"), Extreme(0.5, "b"), Extreme(1.0, "b"))

every_model = pytest.mark.parametrize(
    "folder, name", [(f, name) for f in ("models", "held_out") for name in cases.names(f)]
)


@pytest.mark.parametrize(
    "shift, width, right",
    [
        (0, 1, True),
        (0.3, 0.8, True),
        (-0.3, 1.25, True),
        (0.31, 1, False),
        (-0.31, 1, False),
        (0, 0.79, False),
        (0, 1.26, False),
    ],
)
def test_score_of_a_moved_and_stretched_gaussian(shift, width, right):
    found = scoring.score({"x": shift + width * NORMAL}, {"x": STANDARD})
    assert found == ((abs(shift), "x"), (width, "x"), (width, "x"))
    assert found.right == right


def test_score_reads_only_the_kept_elements_and_names_the_worst_sites():
    matrix = np.full((4000, 2, 2), 100.0)
    matrix[:, 1, 0] = 0.5 * NORMAL
    reference = {"a": STANDARD | {"index": [2]}, "b": STANDARD}
    found = scoring.score({"a": matrix, "b": NORMAL + 2}, reference)
    assert found == ((2.0, "b"), (0.5, "a"), (1.0, "b"))


def test_long_tails_are_compared_by_logarithms():
    truth = STANDARD | {key: np.exp(2 * np.array(STANDARD[key])) for key in ("q05", "q50", "q95")}
    found = scoring.score({"x": np.exp(0.4 + 2.2 * NORMAL)}, {"x": truth})
    assert found == ((0.2, "x"), (1.1, "x"), (1.1, "x"))


def test_a_nan_is_wrong():
    draws = {"a": NORMAL, "b": np.append(NORMAL, np.nan)}
    assert not scoring.score(draws, {"a": STANDARD, "b": STANDARD}).right


def test_rows_and_totals():
    raised = Trial(math.nan, None, "ValueError")
    trials = [Trial(1, RIGHT), Trial(2, RIGHT, "doubt"), Trial(3, WRONG, "doubt"), Trial(9, WRONG)]
    mixed = Measurement("mixed", 1200, [*trials, raised], NutsRun(50, RIGHT, 3))
    assert " | ".join(map(str, scoring.row(mixed).values())) == (
        "mixed | 1,200 | 1 | 2 | 2 | 2.00 (b), 0.50 (b) to 1.20 (a) | 2.50 s | 50.0 s"
        " | yes; 3 divergent | 20.0x"
    )
    quick = Measurement("quick", 3, trials[:1], NutsRun(90, WRONG, 0))
    refused = Measurement("refused", 3, [raised], NutsRun(10, RIGHT, 0))
    assert scoring.summary([mixed, quick, refused]) == (
        "2 of 7 fits right and quiet; 2 warn; 3 wrong in silence or refused. "
        "NUTS is right on 2 of 3. Speed-up: median 20.0x, least 0.0x (refused)."
    )
    assert "NUTS" not in scoring.row(refused._replace(nuts=None))


@every_model
def test_model_has_a_finite_density_and_the_sites_of_its_reference(folder, name):
    case = cases.load(folder, name)
    trace, reference = case.trace(), case.reference()
    assert trace.log_prob_sum().isfinite()
    for site, truth in reference.items():
        assert max(truth["index"]) < trace.nodes[site]["value"].numel()
    for site in set(trace.stochastic_nodes) - set(reference):
        stem, _, step = site.rpartition("_")  # a series may be kept as one deterministic site
        assert stem in reference and step.isdigit()


@pytest.mark.slow
@every_model
def test_twin_has_the_same_log_density(folder, name):
    from benchmarks.gallery import nuts

    nuts.check_twin(cases.load(folder, name))


@pytest.mark.slow
def test_command_needs_numpyro_only_for_nuts():
    code = (
        "import runpy, sys; sys.modules.update(jax=None, numpyro=None); "
        "runpy.run_module('benchmarks.gallery', run_name='__main__')"
    )
    command = [sys.executable, "-c", code, "football", "--seeds", "1", "--no-nuts"]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    assert "| football | 40 |" in printed
