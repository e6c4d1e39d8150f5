"""What ``inspect`` prints."""

from typing import Any

from mogd_rl._show.report import Report, number

_MOST_ROWS = 60  # arrays in info may have hundreds of entries
_MOST_UNSEEN = 8


def show_inspection(report: Report, found: dict[str, Any]) -> None:
    """Show `inspect`'s result, and end with a command to start from."""
    report.line(f"The environment is {found['env']}.")
    report.line(found["observations"])
    report.line(found["actions"])
    report.line(_lengths(found))
    _numbers(report, found)
    report.line(_own_reward(found))
    commands = found["commands"]
    if "baseline" in commands:
        report.line("A baseline on that reward, for mogd-rl compare:")
        report.line(f"  {commands['baseline']}")
    if "baseline" in commands or len(found["objectives"]) > 1:
        report.line(
            "Start from this command. If one reward is what counts, add --goal with its name:"
        )
    else:
        report.line("Start from this command. To use numbers in info as rewards, add --objectives:")
    report.line(f"  {commands['train']}")


def _lengths(found: dict[str, Any]) -> str:
    lengths = found["lengths"]
    if not found["all_ended"]:
        return (
            f"An episode with random actions had not ended after {lengths[-1]:,} steps. If it "
            "never does, set max_episode_steps in --env-kwargs."
        )
    span = f"{min(lengths):,}" + f" to {max(lengths):,}" * (max(lengths) > min(lengths))
    limit = f" The time limit is {found['time_limit']:,}." if found["time_limit"] else ""
    episodes = f"{len(lengths):,} episode{'s' * (len(lengths) > 1)}"
    return f"In {episodes} with random actions, the length was {span} steps.{limit}"


def _numbers(report: Report, found: dict[str, Any]) -> None:
    """Show the table. If it must be cut, the parts of the environment's own reward stay."""
    parts = found["reward_sum"]["weights"] if found["reward_sum"] else {}
    numbers = found["numbers"]
    rows = [
        [
            row["name"],
            row["source"],
            *("?" if row[key] is None else row[key] for key in ("mean", "min", "max")),
            row["episode_sum"],
            f"{100 * row['fraction_of_steps']:.3g}%",
        ]
        for k, row in enumerate(numbers)
        if k < _MOST_ROWS or row["name"] in parts
    ]
    report.table(["number", "in", "mean", "min", "max", "episode's sum", "reported on"], rows)
    if len(rows) < len(numbers):
        report.line(f"--json has {len(numbers) - len(rows):,} more numbers.")


def _own_reward(found: dict[str, Any]) -> str:
    if not found["own_reward"]:
        return "The environment has no scalar reward of its own."
    own = found["own_reward"]
    start = "The environment's own reward" + f", {' + '.join(own)}," * (own != ["reward"])
    fit = found["reward_sum"]
    if not fit:
        return f"{start} is no sum of other numbers, as far as these episodes show."
    terms = [f"{number(weight)} * {name}" for name, weight in fit["weights"].items()]
    terms += [number(fit["constant"])] if fit["constant"] else []
    formula = terms[0] + "".join(f" - {x[1:]}" if x[0] == "-" else f" + {x}" for x in terms[1:])
    text = f"{start} is {formula}."
    if fit["only_ends_differ"]:
        text = f"{start} is {formula}, except at an episode's last step."
    elif not fit["exact"]:
        text = f"{start} is roughly {formula}."
    if unseen := fit["unseen"][:_MOST_UNSEEN]:
        text += f" Always 0 here, and perhaps a part of it too: {', '.join(unseen)}."
    return text
