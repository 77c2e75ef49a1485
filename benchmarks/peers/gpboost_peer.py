"""GPBoost's iterative fit of crossed effects. Run as a script, by a Python that has GPBoost.

It reads a table with a column ``y``, any column ``x``, and a column for each factor. It prints the
seconds of the fit and then the factors' SDs.
"""

import sys
import time

import gpboost
import numpy as np
import pandas as pd

if __name__ == "__main__":
    factors = pd.read_csv(sys.argv[1])
    y = factors.pop("y")
    design = np.column_stack([np.ones(len(y)), *([factors.pop("x")] if "x" in factors else [])])
    start = time.perf_counter()
    model = gpboost.GPModel(
        group_data=factors,
        likelihood="bernoulli_logit" if y.nunique() == 2 else "gaussian",
        matrix_inversion_method="iterative",
        num_parallel_threads=1,
    )
    model.fit(y=y, X=design)
    seconds = time.perf_counter() - start
    print(seconds, *np.asarray(model.get_cov_pars())[0, -factors.shape[1] :] ** 0.5)
