"""Every benchmark can be started, by the command that the Makefile or the manual gives."""

import importlib
import re
import shlex
from pathlib import Path

import pytest

from benchmarks.common import tabulate
from benchmarks.speed import scale
from benchmarks.speed.latency import PHASES

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(
    ".".join(path.relative_to(ROOT / "benchmarks").with_suffix("").parts)
    for path in (ROOT / "benchmarks").rglob("*.py")
    if "\ndef main(" in path.read_text() and path.parent.name != "peers"
)


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_explains_itself(name, monkeypatch, capsys):
    script = importlib.import_module(f"benchmarks.{name}")
    monkeypatch.setattr("sys.argv", [name, "--help"])
    with pytest.raises(SystemExit, match="0"):
        script.main()
    assert script.__doc__.split()[0] in capsys.readouterr().out


def test_a_mistyped_part_is_refused(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["scale", "thread"])
    with pytest.raises(SystemExit, match="2"):
        scale.main()
    assert "'thread' is not one of sizes, threads, fill" in capsys.readouterr().err


def test_a_run_that_is_stopped_has_printed_its_rows(capsys):
    with pytest.raises(ZeroDivisionError):
        tabulate("Inverses", ({"x": x, "inverse": 1 / x} for x in (2, 0)))
    assert capsys.readouterr().out == "2 | 0.5\n"


def test_the_commands_exist():
    makefile = (ROOT / "Makefile").read_text()
    pages = [page.read_text() for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]]
    names = set(re.findall(r"-m benchmarks\.([\w.]*\w)", "".join([makefile, *pages])))
    listed = re.search(r"for name in (.*?);", makefile, re.S)[1].replace("\\", "")
    names |= {command.split()[0] for command in shlex.split(listed)}
    assert {"speed.compare", "engine.kernels", "accuracy"} <= names
    assert names <= {name.removesuffix(".__main__") for name in SCRIPTS}


def test_the_profiled_functions_exist():
    """The time of one that has been renamed would go to "other", in silence."""
    for file, function in sum(PHASES.values(), []):
        sources = [path.read_text() for path in (ROOT / "pyro_sparseguide").rglob(file)]
        assert f"def {function}(" in "".join(sources), (file, function)
