"""The paper's experiment: MO-A2C and SO-A2C on edge caching, at three scales of the rewards."""

import csv
from collections.abc import Sequence
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

import mogd_rl
from benchmarks.harness import TUNING_SEED, Benchmark, interval, summary, table

SLOTS = 256  # in an episode
SCALES = ((1, 1, 1), (0.1, 1, 1), (1, 10, 0.1))
RATES = (1e-4, 3e-4, 1e-3)
LEVEL = (0.06, 0.35, 0.06)
# Bandwidth and outage of the best known front. See docs/environments.md.
KNOWN_BANDWIDTH = (0.040, 0.059, 0.083, 0.117, 0.158, 0.217, 0.262, 0.387, 0.486, 0.737)
KNOWN_QOS = (0.173, 0.115, 0.076, 0.053, 0.039, 0.028, 0.025, 0.018, 0.016, 0.013)
_TICKS = (0.02, 0.05, 0.1, 0.2, 0.5)

TUNED: dict[str, dict[str, Any]] = {
    "MO-A2C": {},
    "SO-A2C, raw": {"algo": "so-a2c", "normalize_rewards": False},
    "SO-A2C, normalised": {"algo": "so-a2c"},
}
ABLATIONS: dict[str, dict[str, Any]] = {
    "the defaults": {},
    "no averaging": {"averaging": 0},
    "no normalising": {"normalize_rewards": False},
    "no normalising, at (1, 10, 0.1)": {"normalize_rewards": False, "reward_scale": SCALES[2]},
    "no guard": {"guard": False},
}


class Result(NamedTuple):
    """One run."""

    costs: np.ndarray  # qos, bandwidth and backhaul in a slot, at the end
    episodes: float  # until an evaluation first met LEVEL, or NaN

    @property
    def excess(self) -> float:
        """The outage over that of the best known front, at the same bandwidth."""
        known = np.interp(np.log(self.costs[1]), np.log(KNOWN_BANDWIDTH), np.log(KNOWN_QOS))
        return float(self.costs[0] / np.exp(known))


def run(settings: dict[str, Any], steps: int, seed: int) -> Result:
    """Train, and evaluate on 32 episodes."""
    with TemporaryDirectory() as folder:
        done = mogd_rl.train(settings, out=folder, total_steps=steps, seed=seed, evaluations=20)
        with (done.folder / "metrics.csv").open() as file:
            rows = [row for row in csv.DictReader(file) if row["eval_length"]]
    keys = [f"eval_return/{name}" for name in done.policy.objectives]
    curve = -np.array([[float(row[key]) for key in keys] for row in rows]) / SLOTS
    met = [int(row["steps"]) / SLOTS for row, x in zip(rows, curve, strict=True) if all(x <= LEVEL)]
    costs = -np.array(mogd_rl.evaluate(done.policy, seed=1000).mean_return) / SLOTS
    return Result(costs, met[0] if met else np.nan)


def _cells(results: list[Result]) -> list[str]:
    met = [result.episodes for result in results if np.isfinite(result.episodes)]
    return [
        *(summary([result.costs[j] for result in results], 3) for j in range(3)),
        summary([result.excess for result in results], 2),
        f"{summary(met, 0) if met else 'not reached'} ({len(met)} of {len(results)})",
    ]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    bench = Benchmark.from_flags("edge_caching", __doc__, argv)
    steps, rates, scales = (512, RATES[:1], SCALES[:1]) if bench.quick else (512_000, RATES, SCALES)

    trials = [(name, lr) for name in TUNED for lr in rates]
    tried = bench.map(run, [(TUNED[name] | {"lr": lr}, steps, TUNING_SEED) for name, lr in trials])
    excess = {trial: result.excess for trial, result in zip(trials, tried, strict=True)}
    chosen = {name: min((excess[name, lr], lr) for lr in rates)[1] for name in TUNED}
    methods = {name: TUNED[name] | {"lr": lr} for name, lr in chosen.items()}
    methods["paper preset"] = {"preset": "paper"}

    cases: dict[Any, Any] = {
        (name, scale): (settings | {"reward_scale": scale}, steps)
        for name, settings in reversed(methods.items())  # the slowest first
        for scale in scales
    }
    cases |= {name: (settings, steps) for name, settings in ABLATIONS.items()}
    results = bench.over_seeds(run, cases)

    columns = ["qos", "bandwidth", "backhaul", "outage / best known", "episodes to the level"]
    bench.write(
        table(
            ["method", "scale", *columns],
            [[name, x, *_cells(results[name, x])] for name in methods for x in scales],
        ),
        table(["MO-A2C with", *columns], [[name, *_cells(results[name])] for name in ABLATIONS]),
        table(
            ["tuning: outage / best known", *(f"lr {lr:g}" for lr in rates)],
            [[name, *(f"{excess[name, lr]:.2f}" for lr in rates)] for name in TUNED],
        ),
    )
    with bench.picture(3.7 * len(scales), 3.6) as figure:
        axes = figure.subplots(1, len(scales), sharex=True, sharey=True, squeeze=False)[0]
        for ax, scale in zip(axes, scales, strict=True):
            ax.loglog(KNOWN_BANDWIDTH, KNOWN_QOS, color="0.6", label="best known front")
            ax.plot(0.5, 0.119, "k+", label="untrained")
            for name, marker in zip(methods, "osD^", strict=True):
                qos, bandwidth, _ = np.array([x.costs for x in results[name, scale]]).T
                (x, dx), (y, dy) = interval(bandwidth), interval(qos)
                ax.errorbar(x, y, dy, dx, marker, label=name)
            ax.set(title=f"rewards times {scale}", xlabel="bandwidth cost")
            for axis in (ax.xaxis, ax.yaxis):
                axis.set_ticks(_TICKS, map(str, _TICKS))
            ax.minorticks_off()
        axes[0].set_ylabel("qos cost (outage)")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)


if __name__ == "__main__":
    main()
