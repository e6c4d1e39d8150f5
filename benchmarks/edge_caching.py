"""The paper's experiment: MO-A2C and SO-A2C on edge caching, with ablations and floors."""

from collections.abc import Sequence
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import mogd_rl
from benchmarks.harness import TUNING_SEED, Benchmark, Scores, summary, table

SLOTS = 256  # in an episode
COSTS = ("qos", "bandwidth", "backhaul")
SCALES = ((1, 1, 1), (1, 10, 0.1))
CEILINGS = (0.02, 0.03, 0.05)  # on the outage in a slot
RATES = (3e-4, 1e-3)
LEVEL = (0.06, 0.35, 0.06)
# Bandwidth and outage of the best known front. See docs/environments.md.
KNOWN_BANDWIDTH = (0.040, 0.059, 0.083, 0.117, 0.158, 0.217, 0.262, 0.387, 0.486, 0.737)
KNOWN_QOS = (0.173, 0.115, 0.076, 0.053, 0.039, 0.028, 0.025, 0.018, 0.016, 0.013)
_TICKS = (0.02, 0.05, 0.1, 0.2, 0.5)

METHODS: dict[str, dict[str, Any]] = {
    "MO-A2C": {},
    "SO-A2C, raw": {"algo": "so-a2c", "normalize_rewards": False},
    "SO-A2C, normalised": {"algo": "so-a2c"},
}
ABLATIONS: dict[str, dict[str, Any]] = {
    "no averaging": {"averaging": 0},
    "no normalising": {"normalize_rewards": False},
    "no guard": {"guard": False},
}
PAPER = "paper preset"


def run(settings: dict[str, Any], steps: int, seed: int) -> Scores:
    """Train. Returns the costs in a slot over 64 new episodes, and the episodes to LEVEL or 0."""
    met = []

    def watch(row: dict[str, float]) -> None:
        costs = [-row.get(f"eval_return/{name}", -np.inf) / SLOTS for name in COSTS]
        if np.less_equal(costs, LEVEL).all():
            met.append(row["steps"] / SLOTS)

    with TemporaryDirectory() as folder:
        fixed = {"out": folder, "total_steps": steps, "seed": seed, "evaluations": 20}
        policy = mogd_rl.train(settings | fixed, callback=watch).policy
    costs = -np.array(mogd_rl.evaluate(policy, 64, seed=1000).mean_return) / SLOTS
    return dict(zip(COSTS, costs.tolist(), strict=True)) | {"episodes": min(met, default=0)}


def excess(one: Scores) -> float:
    """The outage over the best known front's at that bandwidth. Off the front's ends it is inf."""
    if not KNOWN_BANDWIDTH[0] <= one["bandwidth"] <= KNOWN_BANDWIDTH[-1]:
        return np.inf
    known = np.interp(np.log(one["bandwidth"]), np.log(KNOWN_BANDWIDTH), np.log(KNOWN_QOS))
    return float(one["qos"] / np.exp(known))


def _mean(values: list[float], digits: int) -> str:
    if not np.isfinite(values).all():
        return "off the known front"
    return summary(values, digits) if len(values) > 1 else f"{values[0]:.{digits}f}"


def _costs(runs: list[Scores]) -> list[str]:
    means = [_mean([one[name] for one in runs], 3) for name in COSTS]
    return [*means, _mean(list(map(excess, runs)), 2)]


def _cells(runs: list[Scores]) -> list[str]:
    met = [one["episodes"] for one in runs if one["episodes"]]
    episodes = f"{np.mean(met):.0f}" if met else "not reached"
    return [*_costs(runs), f"{episodes} ({len(met)} of {len(runs)})"]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    bench = Benchmark.from_flags("edge_caching", __doc__, argv)
    steps, rates, scales = (256, RATES[:1], SCALES[:1]) if bench.quick else (512_000, RATES, SCALES)
    tuned = {"MO-A2C": {}} if bench.quick else METHODS | ABLATIONS
    ceilings = CEILINGS[:1] if bench.quick else CEILINGS

    def record(cases: dict[Any, dict[str, Any]], seeds: Sequence[int]) -> dict[Any, list[Scores]]:
        named = {" ".join(map(str, key)): (settings, steps) for key, settings in cases.items()}
        return dict(zip(cases, bench.recorded(run, named, seeds).values(), strict=True))

    trials = {("tuning", name, lr): tuned[name] | {"lr": lr} for name in tuned for lr in rates}
    tried = {key[1:]: excess(runs[0]) for key, runs in record(trials, [TUNING_SEED]).items()}
    chosen = {name: min((tried[name, lr], lr) for lr in rates)[1] for name in tuned}
    cases: dict[Any, dict[str, Any]] = {
        (name, scale, lr): tuned[name] | {"lr": lr, "reward_scale": scale}
        for name, lr in chosen.items()
        for scale in scales[: None if name in METHODS else 1]
    }
    results = record(cases, bench.seeds[:2])
    floors = {("outage at most", x): {"at_least": {"qos": -SLOTS * x}} for x in ceilings}
    held = record(floors, bench.seeds[:2])
    paper = {(PAPER, scale, 1e-3): {"preset": "paper", "reward_scale": scale} for scale in scales}
    results |= record(paper, bench.seeds[:1])  # with one copy it is slow, and it hardly varies

    columns = [*COSTS, "outage / best known"]
    bench.write(
        table(
            ["method", "scale", "lr", *columns, "episodes to the level"],
            [[name, scale, f"{lr:g}", *_cells(x)] for (name, scale, lr), x in results.items()],
        ),
        table(
            ["outage at most", "outage / ceiling, each seed", *columns],
            [
                [most, ", ".join(f"{one['qos'] / most:.2f}" for one in runs), *_costs(runs)]
                for (_, most), runs in held.items()
            ],
        ),
        table(
            ["tuning: outage / best known", *(f"lr {lr:g}" for lr in rates)],
            [[name, *(_mean([tried[name, lr]], 2) for lr in rates)] for name in tuned],
        ),
    )
    with bench.picture(4.5 * len(scales), 3.6) as figure:
        axes = figure.subplots(1, len(scales), sharex=True, sharey=True, squeeze=False)[0]
        for ax, scale in zip(axes, scales, strict=True):
            ax.loglog(KNOWN_BANDWIDTH, KNOWN_QOS, color="0.6", label="best known front")
            ax.plot(0.5, 0.119, "k+", label="untrained")
            shown = {key[0]: x for key, x in results.items() if key[1] == scale}
            for name, marker in zip([*METHODS, PAPER], "osD^", strict=True):
                if runs := shown.get(name):
                    ax.plot(*([one[k] for one in runs] for k in COSTS[1::-1]), marker, label=name)
            ax.set(title=f"rewards times {scale}", xlabel="bandwidth cost")
            for axis in (ax.xaxis, ax.yaxis):
                axis.set_ticks(_TICKS, map(str, _TICKS))
            ax.minorticks_off()
        axes[0].set_ylabel("qos cost (outage)")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


if __name__ == "__main__":
    main()
