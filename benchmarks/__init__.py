"""The measurements behind the manual. Run each as ``python -m benchmarks.NAME``.

The scripts here and ``gallery`` ask whether answers are right, those in ``speed/`` what a fit
costs, and those in ``engine/`` what loops, sums and single gradients cost. ``models`` has the
models and their data, ``peers`` the other tools, and ``references/`` the posteriors that answers
are scored against. Read ``models/__init__.py`` and ``reference.py`` first.
"""

from pathlib import Path

# A script's name does not depend on its folder: speed/scale.py is benchmarks.scale.
__path__ += [str(Path(__file__).with_name(folder)) for folder in ("speed", "engine")]
