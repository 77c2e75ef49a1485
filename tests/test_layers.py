"""Each layer imports only from those before it, as docs/contributing/architecture.md says."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "pyro_sparseguide"
LAYERS = [
    *("errors", "seeds", "progress", "upstream", "linalg", "graph", "structure", "distributions"),
    *(
        "model",
        "guide",
        "elbo",
        "optim",
        "distributed",
        "variational",
        "training",
        "sampling",
        "validation",
        "results",
    ),
    *("fitting", "plots", "legacy", "__init__"),
]
WITHOUT_PYRO = ("linalg", "graph", "structure")


def imports(path):
    """The top-level names that a module imports: layers of the package, or other packages."""
    depth = len(path.relative_to(PACKAGE).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom) and getattr(node, "level", 0) in (
            0,
            depth,
        ):
            module = getattr(node, "module", None)
            for name in [module] if module else [alias.name for alias in node.names]:
                yield name.split(".")[0]


def test_layers_import_only_from_earlier_ones():
    for path in PACKAGE.rglob("*.py"):
        rank = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        forbidden = LAYERS[rank + 1 :] + ["pyro"] * (LAYERS[rank] in WITHOUT_PYRO)
        assert not set(imports(path)) & set(forbidden), path
