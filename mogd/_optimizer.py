"""``MinNormOptimizer``: the ``torch.optim`` interface over the descent and a base optimizer."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from mogd import _diagnostics, _grad_fields, _passes, _state
from mogd._average import Average
from mogd._bases import DEFAULT_LR, make_base, members
from mogd._call import Call
from mogd._descent import Descent, Values
from mogd._limits import LONGEST_GAP, Given
from mogd._losses import Losses, Objectives, feature_list
from mogd._min_norm import check_solver
from mogd._ranks import Ranks
from mogd._steering import Steering
from mogd._step_size import SafeStepSize
from mogd._tensors import Model, as_real, no_autocast, working_dtype
from mogd._tracker import Tracker
from mogd._weights import Plan, Weighting
from mogd._wrappers import refuse_flattened

MAX_OBJECTIVES = 1024
"""The most objectives that `MinNormOptimizer` takes."""

Features = Tensor | Iterable[Tensor] | Mapping[str, Tensor]


def _of_base(name: str) -> Any:
    return property(
        lambda self: getattr(self.base, name),
        lambda self, value: setattr(self.base, name, value),
        doc=f"The base optimizer's ``{name}``.",
    )


class MinNormOptimizer(Optimizer):
    """Steps along the min-norm (MGDA) direction, on which every loss falls.

    The weights ``a`` minimise ``a' C a`` over the simplex, where ``C`` holds the cosines between
    the losses' averaged gradients. The base optimizer gets ``sum(a_j g_j / s_j) / 2``, with ``s_j``
    the running root mean square of the norm of gradient ``g_j``. The gradients are measured apart
    only now and then, so most steps cost one backward pass.

    Args:
        params: Parameters, parameter groups, a torch optimizer to wrap, or a list of optimizers.
        n_objectives: The number of losses, at most `MAX_OBJECTIVES`.
        base: The class of the optimizer that takes the step.
        lr: Its learning rate.
        averaging: The decay of the moving average of the Jacobian. 0 turns it off.
        normalize: Divide each gradient by its usual norm, so that units do not matter.
        guard: Give more weight to a noisy objective that is losing ground. A number is the
            strength, True being 1: take less if the values answer the steps with a long lag.
        limits: Upper limits in the objectives' own units: a dict by name, or a list with None
            for no limit. A limited objective is brought to its limit and pushed no further.
        step_size: A rule that sets the learning rate, such as `SafeStepSize`.
        preference: End where the objectives' gains are in these proportions.
        span: ``(best, worst)`` for each objective. Its gain is ``(worst - value) / (worst -
            best)``. By default best is 0 and worst is the first value.
        solver: A qpsolvers back end.
        weighting: A callable from a Gramian to weights, in place of the QP and its guard.
        refresh_every: Measure the Jacobian on every k-th step. None is as often as it pays, or
            every step with ``normalize=False``, ``averaging=0`` or a ``step_size``.
        process_group: The ranks to average over. None is the default group, if
            ``torch.distributed`` is running, and False is this process alone.
        **base_kwargs: Further arguments of ``base``.

    Example:
        >>> x = torch.tensor([0.0, 1.0], requires_grad=True)
        >>> opt = MinNormOptimizer([x], n_objectives=2)
        >>> opt.zero_grad()
        >>> opt.combine([(x - 1).square().sum(), 1000 * (x + 1).square().sum()]).backward()
        >>> opt.step()
        >>> opt.weights
        tensor([0.5000, 0.5000])
    """

    param_groups = _of_base("param_groups")
    state = _of_base("state")
    defaults = _of_base("defaults")

    def __init__(
        self,
        params: ParamsT | Optimizer | Sequence[Optimizer],
        n_objectives: int,
        *,
        base: Callable[..., Optimizer] = torch.optim.Adam,
        lr: float | Tensor = DEFAULT_LR,
        averaging: float = 0.95,
        normalize: bool = True,
        guard: bool | float = True,
        limits: Given = None,
        step_size: SafeStepSize | None = None,
        preference: Sequence[float] | None = None,
        span: Sequence[Sequence[float]] | None = None,
        solver: str = "daqp",
        weighting: Weighting | None = None,
        refresh_every: int | None = None,
        process_group: Any = None,
        **base_kwargs: Any,
    ) -> None:
        _check_options(n_objectives, averaging, refresh_every, step_size, preference, weighting)
        check_solver(solver)
        n = int(n_objectives)
        # Only cosines of long averages change slowly enough for their weights to stand a while.
        spaced = normalize and averaging and step_size is None
        every = int(refresh_every) if refresh_every else None if spaced else 1
        steering = Steering(
            Objectives(n),
            normalize=bool(normalize),
            spaced=every != 1,
            guard=guard,
            preference=preference,
            span=span,
            limits=limits,
            solver=solver,
            weighting=weighting,
        )
        tracker = Tracker(n, float(averaging), every, normalize=bool(normalize))
        self.base = make_base(params, base, lr, base_kwargs)
        self.n_objectives = n
        self.step_size = step_size
        self._descent = Descent(tracker, steering, Ranks(process_group))
        refuse_flattened(self._params())
        _passes.allow_repeated_passes()
        for each in members(self.base):
            if hasattr(each, "_optimizer_step_pre_hooks"):
                each.register_step_pre_hook(self._descent.notice_step)
        if step_size is not None:
            step_size._check_length(n)
            for each in members(self.base):
                _warn_unless_plain_sgd(each)
        self.__setstate__({})  # Optimizer.__init__ would make groups and state of its own

    def __getstate__(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in ("base", "n_objectives", "step_size", "_descent")}

    @torch._disable_dynamo
    def combine(
        self,
        losses: Losses,
        *,
        values: Losses | np.ndarray | None = None,
        features: Features | None = None,
    ) -> Tensor:
        """One scalar whose ordinary ``.backward()`` gives the common descent gradient.

        Its value is the plain sum of the losses, so it can be compared from step to step. Its
        gradient is that of the sum weighted by `coefficients`. ``no_grad`` leaves no trace.

        Args:
            losses: One scalar for each objective, as a list, a tensor or a dict. None stands for
                an objective that has no batch, and so does the NaN mean of no labels.
            values: The objectives' measured values, lower being better, for the guard, limits and
                preference. None or NaN stands for no new measurement. The default is the losses.
            features: The output of the shared trunk. The weights then come from the gradients
                there, and the trunk never takes more than one backward pass.
        """
        with self._call(losses, values, features) as (call, measured):
            alone = self._descent.ranks.size == 1
            if not torch.is_grad_enabled() or (alone and call.numbers and not call.losses):
                return call.vector.sum()
            return self._descent.combine(call, measured)

    @torch._disable_dynamo
    def backward(
        self,
        losses: Losses,
        *,
        values: Losses | np.ndarray | None = None,
        features: Features | None = None,
        scaler: torch.amp.GradScaler | None = None,
        retain_graph: bool = False,
    ) -> None:
        """`combine` and its backward pass. Calls before one `step` add up to one batch.

        Parameters that are not in the optimizer get no ``.grad``.

        Args:
            losses: As for `combine`.
            values: As for `combine`.
            features: As for `combine`.
            scaler: The ``GradScaler`` that will take the step. Pass the losses unscaled.
            retain_graph: Keep the graph for another backward pass.
        """
        with torch.enable_grad(), self._call(losses, values, features) as (call, measured):
            scale = None
            if scaler is not None and scaler.is_enabled():
                scale = float(scaler.scale(torch.ones((), device=call.device)))
            self._descent.backward(call, measured, scale, retain_graph)

    @contextmanager
    def _call(
        self, losses: Losses, values: Losses | np.ndarray | None, features: Features | None
    ) -> Iterator[tuple[Call, Values]]:
        """The checked arguments, with autocast off meanwhile."""
        descent, params = self._descent, self._params()
        objectives, wrappers = descent.steering.objectives, descent.wrappers
        scalars = objectives.losses(losses)
        if features is not None and self.step_size is not None:
            raise ValueError("step_size needs the whole Jacobian. Leave out features=.")
        if descent.steps == 0:
            refuse_flattened(params)
        wrappers.look(params)
        if wrappers.sharded and features is None and torch.is_grad_enabled():
            raise ValueError(
                "Under FSDP the parameters' gradients cannot be measured loss by loss. Pass the "
                "trunk's output: opt.combine(losses, features=...)."
            )
        listed = None if features is None else feature_list(features)
        measured = None if values is None else objectives.values(values)
        with no_autocast(params[0].device):
            yield Call(objectives, params, scalars, listed, wrappers), measured

    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take the base optimizer's step and update the averages, unless a gradient is not finite.

        Args:
            closure: Computes the losses and their gradient. Its result is returned.
        """
        result = None
        if closure is not None:
            with torch.enable_grad():
                result = closure()
        descent, params = self._descent, self._params()
        if descent.pending is None:
            if _grad_fields.any_nonzero(params):
                raise RuntimeError(
                    "step() found gradients that did not come from this optimizer. Call "
                    "opt.backward([loss_a, loss_b, ...]) or opt.combine([...]).backward() in "
                    "place of loss.backward(), once or more before each step."
                )
            if not self.state and _grad_fields.any_set(params):
                self.base.step()  # torch.distributed.checkpoint has the state made this way
            return result
        try:
            with no_autocast(params[0].device):
                ready = descent.ready(Model(params))
            if ready:
                if self.step_size is not None:
                    batch = descent.pending
                    assert batch.average and batch.plan
                    rate = self.step_size._rate(batch.average, batch.plan, self._snapshot)
                    for group in self.param_groups:
                        group["lr"] = rate
                self.base.step()
                descent.commit(float(self.param_groups[0].get("lr") or 0))
        finally:
            descent.discard()
        return result

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset ``.grad``, and forget the backward passes since the last step."""
        self._descent.pending = None
        self.base.zero_grad(set_to_none)

    def train(self) -> None:
        """Passed on to a base that has it, such as a schedule-free one."""
        self._switch("train")

    def eval(self) -> None:
        """Passed on to a base that has it, such as a schedule-free one."""
        self._switch("eval")

    def _switch(self, mode: str) -> None:
        for each in members(self.base):
            if callable(switch := getattr(each, mode, None)):
                switch()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group to the base optimizer."""
        self.base.add_param_group(param_group)

    @property
    def limits(self) -> Given:
        """The upper limits, as a dict or a list. They may be changed at any step."""
        return self._descent.steering.limits.given

    @limits.setter
    def limits(self, limits: Given) -> None:
        self._descent.steering.limits.set(limits)

    @property
    def limit_pace(self) -> float:
        """The steps that one `step` counts for in moving the limits' multipliers. It is not saved.

        Raise it from 1 if a whole run has too few steps for them to settle, as when each step
        gives the weights of an inner loop.
        """
        return self._descent.steering.limits.pace

    @limit_pace.setter
    def limit_pace(self, pace: float) -> None:
        if not 1 <= pace <= LONGEST_GAP:
            raise ValueError(f"limit_pace={pace!r}: give a number from 1 to {LONGEST_GAP}.")
        self._descent.steering.limits.pace = float(pace)

    @property
    def weights(self) -> Tensor:
        """The latest weights, of shape ``(n_objectives,)``, on the CPU. Equal at first."""
        return self._tensor(self._latest()[1].weights)

    @property
    def coefficients(self) -> Tensor:
        """The latest weights in the losses' own units: the factors of the equivalent sum."""
        return self._tensor(self._latest()[1].shared)

    @property
    def stationarity(self) -> float:
        """How far the latest step was from Pareto-stationary, from 1 down to 0, without units.

        It is the min-norm of the averaged gradients, each divided by the largest norm that it has
        had, and it is 0 when no direction lowers every objective.
        """
        average, plan = self._latest()
        if not self._descent.steps and not self._descent.preview:
            return 1.0
        return _diagnostics.stationarity(average, plan, self._descent.steering.solver)

    def diagnostics(self) -> dict[str, float]:
        """``weight/A``, ``grad_norm/A``, ``cosine/A/B`` and ``stationarity``, ready to log.

        A and B are the keys of a dict of losses, or else positions. Norms and cosines are those
        of the averaged gradients at the shared parameters. A limit adds ``slack/A``, the limit less
        the smoothed value, and ``price/A``, what the other objectives would gain for one more unit.
        """
        steering = self._descent.steering
        table = _diagnostics.table(*self._latest(), steering.objectives.names)
        return table | steering.limits.table() | {"stationarity": self.stationarity}

    def state_dict(self) -> dict[str, Any]:
        """The base optimizer's state, with this optimizer's own in the first parameter group."""
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        state = _state.save(self.base.state_dict(), self._descent, self.step_size)
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            state = post_hook(self, state) or state
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore `state_dict`. The state of a plain base optimizer is taken too."""
        state_dict = dict(state_dict)
        for pre_hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = pre_hook(self, state_dict) or state_dict
        _state.load(state_dict, self.base, self._descent, self.step_size)
        for hook in self._optimizer_load_state_dict_post_hooks.values():
            hook(self)

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _latest(self) -> tuple[Average, Plan]:
        descent, n = self._descent, self.n_objectives
        if descent.preview:
            return descent.preview
        equal = np.full(n, 1 / n)
        return descent.tracker.average, descent.plan or Plan(equal > 0, equal, np.ones(n), equal)

    def _tensor(self, array: np.ndarray) -> Tensor:
        dtype = working_dtype(self.param_groups[0]["params"][0]).to_real()
        return torch.tensor(array, dtype=dtype, device="cpu")

    def _snapshot(self) -> tuple[Tensor, Tensor]:
        params, pending = self._params(), self._descent.pending
        assert pending and pending.jacobian
        jacobian = pending.jacobian.dense(params)
        jacobian *= jacobian.new_tensor(pending.factors[:, None])
        return torch.cat([as_real(p.detach()).reshape(-1).to(jacobian) for p in params]), jacobian


def _check_options(
    n_objectives: int,
    averaging: float,
    refresh_every: int | None,
    step_size: SafeStepSize | None,
    preference: Sequence[float] | None,
    weighting: Weighting | None,
) -> None:
    whole = isinstance(n_objectives, Integral) and not isinstance(n_objectives, bool)
    if not (whole and 1 <= n_objectives <= MAX_OBJECTIVES):
        raise ValueError(
            f"n_objectives={n_objectives!r}: give a whole number from 1 to {MAX_OBJECTIVES}."
        )
    if not 0 <= averaging < 1:
        raise ValueError(f"averaging={averaging!r}: give a decay of at least 0 and below 1.")
    if not (refresh_every is None or (isinstance(refresh_every, Integral) and refresh_every >= 1)):
        raise ValueError(f"refresh_every={refresh_every!r}: give a whole number of at least 1.")
    if step_size is not None and not isinstance(step_size, SafeStepSize):
        raise TypeError(f"step_size={step_size!r}: give a rule such as SafeStepSize(), or use lr=.")
    if step_size is not None and (refresh_every or 1) > 1:
        raise ValueError("step_size needs the Jacobian at every step. Leave out refresh_every.")
    if weighting is not None and not callable(weighting):
        raise TypeError(f"weighting={weighting!r}: give a callable from a Gramian to weights.")
    if weighting is not None and preference is not None:
        raise ValueError("preference is a term of the QP that weighting replaces. Give only one.")


def _warn_unless_plain_sgd(base: Optimizer) -> None:
    extras = any(g.get("momentum") or g.get("weight_decay") for g in base.param_groups)
    if not isinstance(base, torch.optim.SGD) or extras:
        warnings.warn(
            f"The guarantee of step_size holds for plain SGD only, and the base is "
            f"{type(base).__name__}{' with momentum or weight decay' if extras else ''}. Pass "
            "base=torch.optim.SGD.",
            stacklevel=3,
        )
