import os
import socket
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

from examples import compare_models, glmm, markov_loop, neural_network, stochastic_volatility

matplotlib.use("agg")
ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    "example, name, row, figures",
    [(glmm, "epilepsy1", "zeta[0]", 1), (stochastic_volatility, "dem", "lambda", 2)],
)
def test_an_example_prints_and_plots(example, name, row, figures, tmp_path, capsys):
    example.main([name, "--refine", "--plot", str(tmp_path / "figure.png")])
    output = capsys.readouterr().out
    assert "Converged after" in output and row in output and "r_hat" in output
    assert len(list(tmp_path.glob("*.png"))) == figures


def test_the_markov_loop(tmp_path, capsys, float32):
    markov_loop.main(["--plot", str(tmp_path / "figure.png")])
    output = capsys.readouterr().out
    assert "a chain or tree" in output and "Corrected" in output and "r_hat" in output
    assert (tmp_path / "figure.png").is_file()


def test_the_comparison_prefers_a_slope_for_each_subject(tmp_path, capsys, float32):
    compare_models.main(["--plot", str(tmp_path / "figure.png")])
    lines = capsys.readouterr().out.splitlines()
    assert [line[:3] for line in lines if "slope" in line] == ["own", "one"] * 2
    assert (tmp_path / "figure.png").is_file()


def test_the_neural_network_example(float32, capsys):
    neural_network.main(["--steps", "10"])
    within = capsys.readouterr().out.splitlines()[-1].split()
    assert within[1] == "within" and 0.3 < float(within[-2]) < 0.36  # 0.39 without covariates


def test_a_missing_file_says_what_to_fetch(tmp_path, capsys):
    with pytest.raises(SystemExit):
        glmm.main(["toenail", "--data-dir", str(tmp_path)])
    assert f"save it as {tmp_path / 'toenail.csv'}" in capsys.readouterr().err


def test_the_distributed_example_under_torchrun():
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    done = subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *launch, "examples/distributed.py"],
        cwd=ROOT,
        env=os.environ | {"GLOO_SOCKET_IFNAME": loopback, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    means = {line.split()[0]: line.split()[1] for line in done.stdout.splitlines()}
    found = [float(means[row]) for row in ("beta[0]", "beta[1]", "scale")]
    assert found == pytest.approx([1.0, 0.3, 0.5], abs=0.02)
