"""From the gathered gradients to the few numbers that the host needs, in one transfer."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from mogd._jacobian import Jacobian
from mogd._ranks import Ranks
from mogd._tensors import as_real, inner_products, widest_float, working_dtype

_SMALLEST_SQUARE = 1e-28  # below it, float32 squares of single entries have underflowed


@dataclass
class Batch:
    """What the ``backward`` calls of one step were given, beside the gradients."""

    n: int
    losses: list[tuple[int, Tensor]] = field(default_factory=list)
    values: list[tuple[int, Tensor | float]] | None = None
    trainable: set[int] = field(default_factory=set)  # objectives whose loss had a graph
    scale: Tensor | None = None  # a GradScaler's
    feature_gramian: Tensor | None = None
    has_rows: bool = False  # whether some pass served one objective alone
    has_combined: bool = False
    bad_combined: bool = False  # in an earlier call, whose gradient has gone to .grad

    def add_features(self, rows: Tensor) -> None:
        """Add the Gramian of gradients at a feature: other samples are other columns."""
        rows = as_real(rows).flatten(1)
        gramian = inner_products(rows, rows, wide=True)
        if self.feature_gramian is not None:
            gramian += self.feature_gramian.to(gramian.device)
        self.feature_gramian = gramian


@dataclass
class Measurement:
    """A step's numbers over all ranks, in the losses' own units. ``J`` is the shared Jacobian."""

    gramian: np.ndarray  # J J'
    cross: np.ndarray  # M J', with M the moving average so far
    heads: np.ndarray  # squared norm of each objective's gradient at its head
    factors: np.ndarray  # from a stored gradient to the true one
    scale: float
    given: np.ndarray
    trainable: np.ndarray
    values: np.ndarray  # NaN where there is none
    bad_losses: np.ndarray
    bad_gradients: np.ndarray
    bad_combined: bool

    @property
    def finite(self) -> bool:
        """Whether the step can be taken."""
        return not (self.bad_combined or self.bad_losses.any() or self.bad_gradients.any())


def measure(batch: Batch, jacobian: Jacobian, params: list[Tensor], ranks: Ranks) -> Measurement:
    """Average the gradients over the ranks, and read their inner products.

    A second round is needed only when an objective reaches a parameter for the first time, or
    when a square is outside the range of float32.
    """
    n, size, wide = batch.n, ranks.size, False
    while True:
        for block in jacobian.blocks if batch.has_rows else ():
            block.finish()
        if size > 1:
            _average_gradients(batch, jacobian, params, ranks)
        tallies, features, flags, scales, products, norms = _fetch(
            batch, jacobian, params, ranks, wide
        )
        if size > 1:
            flags = flags.reshape(len(params), n + 1)
            jacobian.reached.update(np.flatnonzero(flags[:, n]).tolist())
            nonzero = [(i, j) for i, j in np.argwhere(flags[:, :n]).tolist()]
        else:
            nonzero = [key for key, flag in zip(jacobian.unsorted, flags, strict=True) if flag]
        if nonzero:
            jacobian.sort(nonzero, params)
            continue
        jacobian.unsorted = {}

        features = features if len(features) else np.zeros(n * n)
        given, losses, trainable, counts, values = tallies.reshape(5, n)
        products = products.reshape(-1, 2, n, n).sum(axis=0)
        owners = [jacobian.owners[i] for i in jacobian.heads]
        heads = np.bincount(owners, norms[: len(owners)] ** 2, n).astype(float)
        squares = products[0].diagonal()
        underflow = (squares < _SMALLEST_SQUARE) if jacobian.blocks else (heads < _SMALLEST_SQUARE)
        underflow = underflow & (trainable > 0) & (features[:: n + 1] == 0) & batch.has_rows
        if wide or (np.isfinite(products.sum() + norms.sum()) and not underflow.any()):
            break
        wide = True

    # A rank without a batch for an objective does not dilute that objective's mean.
    present = np.where(given > 0, given, 1.0)
    scale = scales[0] if len(scales) else 1.0
    factors = 1 / (present * scale)
    gramian = (products[0] + features.reshape(n, n) / size) * factors * factors[:, None]
    if batch.values is None and not counts.any():
        counts, values = given, losses
    return Measurement(
        gramian=gramian,
        cross=products[1] * factors,
        heads=heads * factors**2,
        factors=factors,
        scale=scale,
        given=given > 0,
        trainable=trainable > 0,
        values=np.divide(values, counts, out=np.full(n, np.nan), where=counts > 0),
        bad_losses=~np.isfinite(losses),
        bad_gradients=~np.isfinite(gramian.diagonal() + heads),
        bad_combined=batch.bad_combined or not np.isfinite(norms[len(owners) :].sum()),
    )


def _average_gradients(
    batch: Batch, jacobian: Jacobian, params: list[Tensor], ranks: Ranks
) -> None:
    """What an earlier call averaged is the same on all ranks, so it passes through unchanged."""
    heads = sorted(jacobian.owners)
    combined = [i for i, p in enumerate(params) if p.requires_grad and batch.has_combined]
    slots = [(jacobian.heads, i) for i in heads] + [(jacobian.combined, i) for i in combined]
    local = [
        store[i] if i in store else torch.zeros_like(params[i], dtype=working_dtype(params[i]))
        for store, i in slots
    ]
    jacobian.heads.clear()  # filled again in the same order on every rank
    jacobian.combined.clear()
    for (store, i), mean in zip(slots, ranks.means(local), strict=True):
        store[i] = mean
    for block in jacobian.blocks if batch.has_rows else ():
        ranks.mean_(block.rows)


def _fetch(
    batch: Batch, jacobian: Jacobian, params: list[Tensor], ranks: Ranks, wide: bool
) -> list[np.ndarray]:
    """Tallies, feature Gramian, flags, scale, block products and norms, as flat arrays."""
    n, device = batch.n, params[0].device
    known, slots, scalars = _tallies(batch)
    features = [] if batch.feature_gramian is None else [batch.feature_gramian]
    flags = [grad.any() for grad in jacobian.unsorted.values()]
    if ranks.size > 1:  # ranks can add only what has the same layout on each
        dtype = widest_float(device)
        tallies = torch.as_tensor(known, dtype=dtype, device=device)
        table = tallies.new_zeros(len(params), n + 1)
        if scalars:
            tallies.index_add_(
                0, torch.tensor(slots, device=device), _flat(scalars, device).to(dtype)
            )
        if flags:
            table[tuple(zip(*jacobian.unsorted, strict=True))] = _flat(flags, device).to(dtype)
        table[sorted(jacobian.reached), n] = 1
        gramian = features[0].to(tallies) if features else tallies.new_zeros(n, n)
        scalars, features, flags = ([mean] for mean in ranks.means([tallies, gramian, table]))
        known, slots = np.zeros(5 * n), list(range(5 * n))

    loose = [*jacobian.heads.values(), *jacobian.combined.values()]
    if wide:
        loose = [as_real(grad).to(widest_float(grad.device)) for grad in loose]
    products = [x for block in jacobian.blocks if batch.has_rows for x in block.products(wide=wide)]
    norms = list(torch._foreach_norm(loose)) if loose else []
    scale = [] if batch.scale is None else [batch.scale]
    sums, *arrays = _to_host([scalars, features, flags, scale, products, norms], device)
    return [known + np.bincount(slots, sums, 5 * n), *arrays]


def _to_host(groups: list[list[Tensor]], device: torch.device) -> list[np.ndarray]:
    """Each group of tensors of one shape as a flat float64 array."""
    parts = [_flat(group, device) for group in groups if group]
    host = torch.cat(parts).cpu().double().numpy() if parts else np.empty(0)
    start, arrays = 0, []
    for group in groups:
        size = len(group) and len(group) * group[0].numel()
        arrays.append(host[start : (start := start + size)])
    return arrays


def _flat(tensors: list[Tensor], device: torch.device) -> Tensor:
    moved = [t if t.device == device else t.to(device, widest_float(device)) for t in tensors]
    return torch.stack(moved).view(-1)


def _tallies(batch: Batch) -> tuple[np.ndarray, list[int], list[Tensor]]:
    """Five rows by objective: has a loss, sum of losses, has a graph, count and sum of values.

    Returns what the host knows of them, flat, and where to add which scalars of the device.
    """
    n = batch.n
    known = np.zeros((5, n))
    slots, scalars = [], []
    for j, loss in batch.losses:
        known[0, j] = 1
        slots.append(n + j)
        scalars.append(loss)
    for j in batch.trainable:
        known[2, j] = 1
    for j, value in batch.values or ():
        if isinstance(value, Tensor):
            finite = value.isfinite()
            slots += [3 * n + j, 4 * n + j]
            scalars += [finite, value.where(finite, 0)]
        elif np.isfinite(value):
            known[3:, j] += 1, value
    return known.ravel(), slots, scalars
