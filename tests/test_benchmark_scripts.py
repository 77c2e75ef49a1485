"""Every benchmark that the Makefile or the manual names can be started."""

import importlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_commands_exist():
    makefile = (ROOT / "Makefile").read_text()
    pages = [page.read_text() for page in (ROOT / "docs").rglob("*.md")]
    names = set(re.findall(r"-m benchmarks\.(\w+)", "".join([makefile, *pages])))
    names |= set(re.findall(r"\w+", re.search(r"for name in (.*?);", makefile, re.S)[1]))
    assert {"compare", "kernels", "accuracy"} <= names
    for name in names:
        module = importlib.import_module(f"benchmarks.{name}")
        if hasattr(module, "__path__"):
            module = importlib.import_module(f"benchmarks.{name}.__main__")
        assert callable(module.main), name
