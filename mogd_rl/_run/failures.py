"""Warnings of a run that has failed: it learned nothing, lost what it learned, or only gave up."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mogd_rl._config.config import Config
from mogd_rl._run.differences import sure_gains
from mogd_rl._run.evaluation import FEWEST_EPISODES, Evaluation, Played
from mogd_rl._run.history import History
from mogd_rl._run.scores import Scores

_FEWEST_ROLLOUTS = 8  # a run of fewer is a smoke test, and gets none of these warnings
_LONG_RUN_STEPS = 10_000  # a shorter run is not expected to have learned, or to have settled
_PARTS = 10  # of a run. The training episodes of one part stand for the policy at that time
# A gap between two returns is clear from this fraction of their size, and so many standard errors.
_CLEAR = 0.25
_ERRORS = 3.0
# A gain over the untrained policy counts if it is this sure, and is not lost among the episodes.
_CONFIDENCE = 0.99
_NEGLIGIBLE = 0.05  # standard deviations of an episode's return
# An unsure gain counts too, if it is this fraction of a clear gain of the training episodes.
_CONFIRMED = 0.1
_MOST_LISTED = 4  # scores in a message
_STEADY = 0.02  # a cost of time changes by less than this fraction from policy to policy


@dataclass
class Outcome:
    """A finished run, as far as the warnings need it.

    Attributes:
        before: The first policy's evaluation episodes, if they are known.
        after: Those of the policy that the run returns.
        seeks_trade_off: Whether it serves a front. Its returns then show one of many trade-offs,
            which may well be the untrained policy's, or that of an early end.
        play_sampled: Evaluates the returned policy with sampled actions, on so many episodes.
    """

    config: Config
    scores: Scores
    history: History
    before: Played | None
    after: Played | None
    seeks_trade_off: bool
    play_sampled: Callable[[int], Evaluation]

    @property
    def is_long(self) -> bool:
        """Whether the run has taken enough steps to learn something."""
        return self.config.total_steps >= _LONG_RUN_STEPS


def warn_of_failure(outcome: Outcome) -> None:
    """Give each warning that applies."""
    if outcome.config.total_steps <= (_FEWEST_ROLLOUTS - 1) * outcome.config.rollout_size:
        return
    first = outcome.history.first_episodes()
    last = outcome.history.episodes_between(1 - 1 / _PARTS, 1)
    texts = [_no_gain(outcome, first, last)]
    if first and last:
        texts.append(_early_ends(outcome, first, last))
    if outcome.after:
        after = outcome.after.evaluation()
        of_sampling = _needs_sampling(outcome, after, last) if last else None
        texts.append(of_sampling or _below_training(outcome, after))
    for text in filter(None, texts):
        warnings.warn(text, stacklevel=1)


def _no_gain(outcome: Outcome, first: Evaluation | None, last: Evaluation | None) -> str | None:
    """Return a warning if no score is higher than the first policy's."""
    if outcome.seeks_trade_off or not outcome.is_long:
        return None
    matrix = outcome.scores.matrix
    learned = None  # each score's clear gain in the training episodes, or 0
    if first and last:
        gains = _means(last, matrix) - _means(first, matrix)
        noise = np.hypot(_errors(first, matrix), _errors(last, matrix))
        learned = np.where(gains > _ERRORS * noise, gains, 0)
    if outcome.before and outcome.after:
        old = outcome.before.returns @ matrix
        new = outcome.after.returns @ matrix
        if _has_gained(new, old, learned):
            return None
        common = min(len(old), len(new))
        means = old[:common].mean(axis=0), new[:common].mean(axis=0)
    elif first and last and _are_apart(outcome.history, first, last) and not np.any(learned):
        means = _means(first, matrix), _means(last, matrix)
    else:
        return None

    config = outcome.config
    changes = [
        f"{name} went from {was:.4g} to {now:.4g}"
        for name, was, now in zip(outcome.scores.names, *means, strict=True)
    ]
    start = "the first policy, of init_from" if config.init_from else "the untrained one"
    remedy = (
        "Train for longer, add a shaping reward that leads the way, or lower the weight of a "
        "penalty that makes doing nothing best."
    )
    if config.treats_rewards_equally and len(matrix) > 1:
        remedy = (
            "Doing nothing is often best for costs: if one reward is what counts, name it with "
            "--goal NAME, or goal= in Python. Otherwise train for longer."
        )
    return (
        f"The trained policy is no better than {start}, as far as these episodes show: "
        f"{', '.join(changes[:_MOST_LISTED])}. {remedy}"
    )


def _has_gained(new: np.ndarray, old: np.ndarray, learned: np.ndarray | None) -> bool:
    """Return whether the evaluations show a gain, or one that the training episodes confirm."""
    common = min(len(new), len(old))
    gains = (new[:common] - old[:common]).mean(axis=0)
    if (gains > _NEGLIGIBLE * old.std(axis=0))[sure_gains(new, old, _CONFIDENCE) > 0].any():
        return True
    # A few episodes with unlike starts make no gain sure, however large it is on each of them.
    is_always_higher = (new[:common] > old[:common]).all(axis=0)
    if (is_always_higher & (gains > _CLEAR * np.abs(old[:common].mean(axis=0)))).any():
        return True
    if not gains.any() and common > 1:  # the policies do the same, whatever further episodes show
        return False
    gains = np.maximum(gains, new.mean(axis=0) - old.mean(axis=0))
    if learned is None:  # episodes are few and long, so any gain must do
        return bool((gains > 0).any())
    return bool(((learned > 0) & (gains > _CONFIRMED * learned)).any())


def _are_apart(history: History, first: Evaluation, last: Evaluation) -> bool:
    """Return whether the first and the last training episodes are enough, and not the same ones."""
    return last.episodes >= FEWEST_EPISODES and first.episodes + last.episodes <= history.episodes


def _needs_sampling(outcome: Outcome, after: Evaluation, last: Evaluation) -> str | None:
    """Return a warning if sampled actions, as in training, do far better than deterministic."""
    if not _falls_short(outcome, after, last).any():
        return None
    sampled = outcome.play_sampled(after.episodes)
    short = _falls_short(outcome, after, sampled)
    if not short.any():
        return None
    j = int(short.argmax())
    matrix = outcome.scores.matrix
    return (
        f"Deterministic actions return {_means(after, matrix)[j]:.4g} on "
        f"{outcome.scores.names[j]}, where sampled actions return "
        f"{_means(sampled, matrix)[j]:.4g}. The policy relies on chance, as it must where "
        "different states look alike, or as a gait may that was learned under noise. Use eval "
        "--stochastic and predict(deterministic=False), show it more, or try other seeds."
    )


def _below_training(outcome: Outcome, after: Evaluation) -> str | None:
    """Return a warning if the policy falls far short of the training episodes of some time."""
    if not outcome.is_long or outcome.config.conditioned:  # that trains at other preferences
        return None
    matrix = outcome.scores.matrix
    means = _means(after, matrix)
    for part in range(_PARTS, 0, -1):
        training = outcome.history.episodes_between((part - 1) / _PARTS, part / _PARTS)
        if not training or training.episodes < 2:
            continue
        short = _falls_short(outcome, after, training, pooled=True)
        differs = ~np.isclose(means, _means(training, matrix), atol=0)
        # Earlier in the run, a higher return on only some rewards was another trade-off.
        if short.any() and (part == _PARTS or short[differs].all()):
            j = int(short.argmax())
            return (
                f"The policy is far below its own training returns: {means[j]:.4g} on "
                f"{outcome.scores.names[j]}, where training episodes had "
                f"{_means(training, matrix)[j]:.4g} at {part / _PARTS:.0%} of the run. Training "
                "was unsteady: try other seeds with --seeds, or a lower --lr."
            )
    return None


def _falls_short(
    outcome: Outcome, after: Evaluation, other: Evaluation, *, pooled: bool = False
) -> np.ndarray:
    """Return for each score whether it is clearly higher in the other episodes.

    With ``pooled``, the evaluation's episodes are taken to vary at least as the others do.
    """
    matrix = outcome.scores.matrix
    own = _means(after, matrix)
    others = _means(other, matrix)
    largest = outcome.history.largest_returns() @ np.abs(matrix)
    clear = _CLEAR * np.abs([largest, own, others]).max(axis=0)
    errors = _errors(after, matrix)
    if pooled:
        errors = np.maximum(
            errors, _errors(other, matrix) * (other.episodes / after.episodes) ** 0.5
        )
    short = others - own > np.maximum(clear, _ERRORS * np.hypot(errors, _errors(other, matrix)))
    # Longer episodes that earn more of one reward also run up more of a cost.
    at_own_length = others * after.mean_length / other.mean_length
    earns_more = (own - others > clear)[own > 0].any()
    return short & ~(earns_more & (own < 0) & (at_own_length - own <= clear))


def _early_ends(outcome: Outcome, first: Evaluation, last: Evaluation) -> str | None:
    """Return a warning if penalties shrank at the cost of the task, in the training episodes."""
    config = outcome.config
    before = np.array(first.mean_return)
    after = np.array(last.mean_return)
    noise = np.hypot(first.standard_error or 0, last.standard_error or 0)
    clear = np.maximum(_CLEAR * np.abs(before), _ERRORS * noise)
    free = np.array([name not in config.at_least for name in last.objectives])
    rose = after - before > clear
    fell = free & (before - after > clear)
    sought = outcome.scores.matrix.any(axis=1)
    penalties = free & sought & rose & (before < 0) & (after <= 0)
    if not penalties.any():
        return None
    # Short episodes are also those of a policy that arrives, but that one gains something by it.
    shorter = last.mean_length < (1 - _CLEAR) * first.mean_length and not (rose & (after > 0)).any()
    penalty = last.objectives[penalties.argmax()]
    signs = []
    if shorter:
        signs.append(f"episodes went from {first.mean_length:.0f} steps to {last.mean_length:.0f}")
    for j in np.flatnonzero(fell)[:1]:
        signs.append(f"{last.objectives[j]!r} fell from {before[j]:.4g} to {after[j]:.4g}")
    if not signs:
        return None
    if config.treats_rewards_equally and free.sum() > 1:
        return (
            f"The balance of the rewards may have been gamed: penalties such as {penalty!r} "
            f"shrank, while {' and '.join(signs)}. A policy can avoid penalties by doing nothing, "
            "or by ending its episodes. If one objective is what counts, name it with --goal NAME, "
            "or goal= in Python."
        )

    # The user has said what counts, so only a gain that the early end alone explains is suspect.
    if not (outcome.is_long and shorter) or outcome.seeks_trade_off:
        return None
    was = before[penalties] / first.mean_length
    now = after[penalties] / last.mean_length
    if (now > (1 - _CLEAR) * was).any():
        return None
    # A steady cost of time asks for an early end. Its last step may be free.
    counts_time = np.abs(now / was - 1) < _STEADY + 1 / last.mean_length
    if counts_time.any() and not (fell & (before > 0)).any() and not (fell & sought).any():
        return None
    return (
        f"The policy gains only by ending its episodes early: {penalty!r} is no better for each "
        f"step, while {' and '.join(signs)}. Unless an early end is a success, pay a reward for "
        "staying, or charge for the end."
    )


def _means(evaluation: Evaluation, matrix: np.ndarray) -> np.ndarray:
    return evaluation.mean_return @ matrix


def _errors(evaluation: Evaluation, matrix: np.ndarray) -> np.ndarray:
    """Return the scores' standard errors. For a sum that is a bound, since rewards correlate."""
    return (evaluation.standard_error or np.zeros(len(matrix))) @ np.abs(matrix)
