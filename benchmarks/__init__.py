"""The measurements behind the manual. Run each as a module: ``-m benchmarks.speed.scale``.

The scripts here and ``gallery`` ask whether answers are right, those in ``speed/`` what a fit
costs, and those in ``engine/`` what loops, sums and single gradients cost. ``models`` has the
models and their data, ``peers`` the other tools, and ``references/`` the posteriors that answers
are scored against. Read ``models/__init__.py`` and ``reference.py`` first.
"""
