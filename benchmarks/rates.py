"""Every method at the best of the same few learning rates, beside a sum that is tuned as well."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import gmean

from benchmarks.harness import Scores, table

FACTORS = {"": 1.0, ", at a third of the rate": 1 / 3, ", at three times the rate": 3.0}


def tuned_table(
    runs: dict[str, list[Scores]], sums: dict[str, list[str]], shown: Sequence[str]
) -> str:
    """Each method's error over that of the best of a job's ``sums``, with the range over seeds."""

    def errors(job: str, methods: Sequence[str]) -> np.ndarray:
        tried = (runs[f"{job}: {method}{label}"] for method in methods for label in FACTORS)
        found = (np.array([one["error"] for one in seeds]) for seeds in tried)
        return min(found, key=lambda x: np.nan_to_num(gmean(x), nan=np.inf))

    ratios = {
        job: [errors(job, [x]) / errors(job, own) for x in shown] for job, own in sums.items()
    }
    ratios["**all**"] = list(gmean(list(ratios.values())))
    return table(["rates tuned", *shown], [[job, *map(_cell, x)] for job, x in ratios.items()])


def _cell(ratios: np.ndarray) -> str:
    low, high = ratios.min().round(2), ratios.max().round(2)
    return f"{gmean(ratios):.2f} ({low:.2f} to {high:.2f}{', a tie' * bool(low <= 1 <= high)})"
