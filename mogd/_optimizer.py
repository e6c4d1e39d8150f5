"""``MinNormOptimizer``: the ``torch.optim`` interface over the descent and a base optimizer."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from mogd import _diagnostics, _passes
from mogd._average import Average
from mogd._descent import Descent
from mogd._guard import Guard
from mogd._jacobian import Jacobian
from mogd._losses import Losses, feature_list
from mogd._min_norm import check_solver
from mogd._ranks import Ranks, refuse_sharded
from mogd._step_size import SafeStepSize
from mogd._tensors import as_real, working_dtype
from mogd._weights import Plan, Weighting

MAX_OBJECTIVES = 1024
"""The most objectives that `MinNormOptimizer` takes."""

_FORMAT = 1
_DEFAULT_LR = 1e-3
_STATE_HOOKS = [
    f"_optimizer_{event}_{when}_hooks"
    for event in ("state_dict", "load_state_dict")
    for when in ("pre", "post")
]


def _of_base(name: str) -> Any:
    return property(
        lambda self: getattr(self.base, name),
        lambda self, value: setattr(self.base, name, value),
        doc=f"The base optimizer's ``{name}``.",
    )


class MinNormOptimizer(Optimizer):
    """Steps along the min-norm (MGDA) direction, on which every loss falls.

    With ``M`` the moving average of the Jacobian ``J`` and ``C`` the Gramian of its rows scaled to
    unit norm, the weights ``a`` minimise ``a' C a / 2 - gain * a' rho`` over the simplex, where
    ``rho`` is the guard's term. The base optimizer gets the gradient ``sum(a_j J_j / |M_j|)``.
    A parameter that one loss alone reaches gets that loss's gradient, whatever its weight.

    Args:
        params: Parameters, parameter groups, or a torch optimizer to wrap.
        n_objectives: The number of losses, at most `MAX_OBJECTIVES`.
        base: The class of the optimizer that takes the step.
        lr: Its learning rate.
        averaging: The decay of the moving average of the Jacobian. 0 turns it off.
        normalize: Divide each gradient by its averaged norm, so that units do not matter.
        guard: Give more weight to an objective that is losing what it had gained. A number is
            the strength, True being 1: take less if the values answer the steps with a long lag.
        step_size: A rule that sets the learning rate, such as `SafeStepSize`.
        preference: End where the objectives' gains are in these proportions.
        span: ``(best, worst)`` for each objective. Its gain is ``(worst - value) / (worst -
            best)``. By default best is 0 and worst is the first value.
        solver: A qpsolvers back end.
        weighting: A callable from a Gramian to weights, in place of the QP and its guard.
        refresh_every: Solve for weights on every k-th step, and take one backward pass between.
        process_group: The ranks to average over. None is the default group, if
            ``torch.distributed`` is running, and False is this process alone.
        **base_kwargs: Further arguments of ``base``.

    Example:
        >>> x = torch.tensor([0.0, 1.0], requires_grad=True)
        >>> opt = MinNormOptimizer([x], n_objectives=2)
        >>> opt.zero_grad()
        >>> opt.backward([(x - 1).square().sum(), 1000 * (x + 1).square().sum()])
        >>> opt.step()
        >>> opt.weights
        tensor([0.5000, 0.5000])
    """

    param_groups = _of_base("param_groups")
    state = _of_base("state")
    defaults = _of_base("defaults")

    def __init__(
        self,
        params: ParamsT | Optimizer,
        n_objectives: int,
        *,
        base: Callable[..., Optimizer] = torch.optim.Adam,
        lr: float | Tensor = _DEFAULT_LR,
        averaging: float = 0.95,
        normalize: bool = True,
        guard: bool | float = True,
        step_size: SafeStepSize | None = None,
        preference: Sequence[float] | None = None,
        span: Sequence[Sequence[float]] | None = None,
        solver: str = "daqp",
        weighting: Weighting | None = None,
        refresh_every: int = 1,
        process_group: Any = None,
        **base_kwargs: Any,
    ) -> None:
        _check_options(n_objectives, averaging, refresh_every, step_size, preference, weighting)
        check_solver(solver)
        n = int(n_objectives)
        checked_guard = Guard(n, guard, preference, span)
        guarded = (guard or preference is not None) and weighting is None
        self.base = _base_optimizer(params, base, lr, base_kwargs)
        self.n_objectives = n
        self.step_size = step_size
        self._descent = Descent(
            n,
            averaging=float(averaging),
            normalize=normalize,
            guard=checked_guard if guarded else None,
            solver=solver,
            weighting=weighting,
            refresh_every=int(refresh_every),
            ranks=Ranks(process_group),
        )
        refuse_sharded(self._params())
        if n > 1:
            _passes.allow_repeated_passes()
        if step_size is not None:
            step_size._check_length(n)
            _warn_unless_plain_sgd(self.base)
        # Optimizer.__init__ would make groups and state of its own. This sets up only the hooks.
        self.__setstate__({name: getattr(self.base, name, {}) for name in _STATE_HOOKS})

    def __getstate__(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in ("base", "n_objectives", "step_size", "_descent")}

    def backward(
        self,
        losses: Losses,
        *,
        values: Losses | np.ndarray | None = None,
        features: Tensor | Iterable[Tensor] | Mapping[str, Tensor] | None = None,
        scaler: torch.amp.GradScaler | None = None,
        retain_graph: bool = False,
    ) -> None:
        """Add the common descent gradient to ``.grad``. Calls before one `step` add up.

        Args:
            losses: One scalar for each objective, as a list, a tensor or a dict. None stands for
                an objective that has no batch.
            values: The objectives' measured values, lower being better, for the guard and the
                preference. None or NaN stands for no new measurement. The default is the losses.
            features: The output of the shared trunk. The weights then come from the gradients
                there, and the trunk takes one backward pass.
            scaler: The ``GradScaler`` that will take the step. Pass the losses unscaled.
            retain_graph: Keep the graph for another backward pass.
        """
        descent, params = self._descent, self._params()
        scalars = descent.objectives.losses(losses)
        if features is not None and self.step_size is not None:
            raise ValueError("step_size needs the whole Jacobian. Leave out features=.")
        if descent.steps == 0:
            refuse_sharded(params)
        device = params[0].device
        scale = None
        if scaler is not None and scaler.is_enabled():
            scale = scaler.scale(torch.ones((), device=device))
        autocast = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(
            device.type
        )
        with torch.autocast(device.type, enabled=False) if autocast else nullcontext():
            descent.backward(
                params,
                scalars,
                None if values is None else descent.objectives.values(values),
                None if features is None else feature_list(features),
                scale,
                retain_graph,
            )

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take the base optimizer's step and update the averages, unless a loss was NaN or inf.

        Args:
            closure: Computes the losses and calls `backward`. Its result is returned.
        """
        result = None
        if closure is not None:
            with torch.enable_grad():
                result = closure()
        descent = self._descent
        pending = descent.pending
        if pending is None or pending.deposit is None:
            if any(p.grad is not None and p.grad.to_dense().any() for p in self._params()):
                raise RuntimeError(
                    "step() found gradients that did not come from this optimizer. Call "
                    "opt.backward([loss_a, loss_b, ...]) in place of loss.backward(), once or "
                    "more before each step."
                )
        elif pending.usable():
            if self.step_size is not None:
                assert pending.average and pending.plan
                rate = self.step_size._rate(pending.average, pending.plan, self._snapshot)
                for group in self.param_groups:
                    group["lr"] = rate
            self.base.step()
            descent.commit()
        descent.discard()
        return result

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset ``.grad``, and forget the `backward` calls since the last step."""
        self._descent.discard()
        self.base.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group to the base optimizer."""
        self.base.add_param_group(param_group)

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
        if not self._descent.steps and not self._descent.pending:
            return 1.0
        return _diagnostics.stationarity(average, plan, self._descent.solver)

    def diagnostics(self) -> dict[str, float]:
        """``weight/A``, ``grad_norm/A``, ``cosine/A/B`` and ``stationarity``, ready to log.

        A and B are the keys of a dict of losses, or else positions. Norms and cosines are those
        of the averaged gradients at the shared parameters.
        """
        table = _diagnostics.table(*self._latest(), self._descent.objectives.names)
        return table | {"stationarity": self.stationarity}

    def state_dict(self) -> dict[str, Any]:
        """The base optimizer's state, with this optimizer's own under the key ``"mogd"``."""
        own = {"format": _FORMAT, **self._descent.state_dict()}
        own["step_size"] = self.step_size and self.step_size.state_dict()
        return {**self.base.state_dict(), "mogd": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore `state_dict`. The state of a plain base optimizer is taken too."""
        base = {key: value for key, value in state_dict.items() if key != "mogd"}
        own = state_dict.get("mogd")
        if own is None:
            self.base.load_state_dict(base)
            return
        if own["format"] > _FORMAT:
            raise ValueError(
                f"This state has format {own['format']}, and this mogd reads up to {_FORMAT}. "
                "Upgrade mogd."
            )
        params = self._params()
        saved = own["n_objectives"], sum(len(group["params"]) for group in base["param_groups"])
        if saved != (self.n_objectives, len(params)):
            raise ValueError(
                f"This state has n_objectives={saved[0]} and {saved[1]} parameters, not "
                f"{self.n_objectives} and {len(params)}. Build the optimizer as it was when saved."
            )
        jacobian = Jacobian(self.n_objectives)
        jacobian.load_state_dict(own["jacobian"], params)
        self.base.load_state_dict(base)
        self._descent.load_state_dict(own, jacobian)
        if self.step_size is not None and own["step_size"] is not None:
            self.step_size.load_state_dict(own["step_size"])

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _latest(self) -> tuple[Average, Plan]:
        descent, n = self._descent, self.n_objectives
        pending = descent.pending
        if pending and pending.usable() and pending.average and pending.plan:
            return pending.average, pending.plan
        equal = Plan(np.ones(n, dtype=bool), np.full(n, 1 / n), np.ones(n), np.ones(n))
        return descent.average, descent.plan or equal

    def _tensor(self, array: np.ndarray) -> Tensor:
        dtype = working_dtype(self.param_groups[0]["params"][0]).to_real()
        return torch.tensor(array, dtype=dtype, device="cpu")

    def _snapshot(self) -> tuple[Tensor, Tensor]:
        params, pending = self._params(), self._descent.pending
        assert pending and pending.measurement
        jacobian = self._descent.jacobian.dense(params)
        jacobian *= jacobian.new_tensor(pending.measurement.factors[:, None])
        return torch.cat([as_real(p.detach()).reshape(-1).to(jacobian) for p in params]), jacobian


def _check_options(
    n_objectives: int,
    averaging: float,
    refresh_every: int,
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
    if not (isinstance(refresh_every, Integral) and refresh_every >= 1):
        raise ValueError(f"refresh_every={refresh_every!r}: give a whole number of at least 1.")
    if step_size is not None and not isinstance(step_size, SafeStepSize):
        raise TypeError(f"step_size={step_size!r}: give a rule such as SafeStepSize(), or use lr=.")
    if step_size is not None and refresh_every > 1:
        raise ValueError("step_size needs the Jacobian at every step. Leave refresh_every at 1.")
    if weighting is not None and not callable(weighting):
        raise TypeError(f"weighting={weighting!r}: give a callable from a Gramian to weights.")
    if weighting is not None and preference is not None:
        raise ValueError("preference is a term of the QP that weighting replaces. Give only one.")


def _base_optimizer(
    params: ParamsT | Optimizer,
    base: Callable[..., Optimizer],
    lr: float | Tensor,
    kwargs: dict[str, Any],
) -> Optimizer:
    if isinstance(base, Optimizer):
        raise TypeError("base takes a class. To wrap an optimizer, pass it in place of params.")
    if not isinstance(params, Optimizer):
        params = base(params, lr=lr, **kwargs)
    elif kwargs or base is not torch.optim.Adam or lr != _DEFAULT_LR:
        raise ValueError(
            "A wrapped optimizer keeps its own settings. Give lr and the like to it, not to "
            "MinNormOptimizer."
        )
    if isinstance(params, torch.optim.LBFGS):
        raise ValueError("LBFGS searches along one loss. Use a first-order base, such as Adam.")
    return params


def _warn_unless_plain_sgd(base: Optimizer) -> None:
    extras = any(g.get("momentum") or g.get("weight_decay") for g in base.param_groups)
    if not isinstance(base, torch.optim.SGD) or extras:
        warnings.warn(
            f"The guarantee of step_size holds for plain SGD only, and the base is "
            f"{type(base).__name__}{' with momentum or weight decay' if extras else ''}. Pass "
            "base=torch.optim.SGD.",
            stacklevel=3,
        )
