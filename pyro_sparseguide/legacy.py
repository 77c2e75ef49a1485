"""Keep alive the module paths that stored pickles name.

A class whose path stayed but whose fields changed migrates them in its ``__setstate__``.
"""

import sys
from types import ModuleType

from .model.bound import BoundModel
from .model.layout import Layout, Plate, Site
from .model.prototype import init_to_centre
from .sampling.driver.refinement import Run
from .variational.objective import Outcome
from .variational.schedule.stopping import StoppingRule

_OLD_PATHS: dict[str, dict[str, object]] = {
    "inference": {},
    "inference.problem": {"Outcome": Outcome},
    "inference.refine": {"Run": Run},
    "inference.stopping": {"StoppingRule": StoppingRule},
    "results.source": {"Source": BoundModel},
    "sampling.refine": {"Run": Run},
    "target": {},
    "target.layout": {"Layout": Layout, "Plate": Plate, "Site": Site},
    "target.prototype": {"init_to_centre": init_to_centre},
    "variational.stopping": {"StoppingRule": StoppingRule},
}


def register_old_paths() -> None:
    for path, names in _OLD_PATHS.items():
        module = sys.modules[f"{__package__}.{path}"] = ModuleType(f"{__package__}.{path}")
        vars(module).update(names)
