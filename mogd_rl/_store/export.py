"""A policy as an ONNX model, from raw observations to actions of the environment's own space."""

import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mogd_rl._config.config import as_preference
from mogd_rl._envs.actions import is_choice
from mogd_rl._envs.observations import pixel_range, shrinking
from mogd_rl._envs.spaces import Description, Leaf
from mogd_rl._errors import InputError, require
from mogd_rl._policy.policy import CLIP, Policy
from mogd_rl._store.checkpoint import as_policy
from mogd_rl._store.files import write_atomically


def export(
    run: Policy | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    preference: Any = None,
) -> Path:
    """Write the policy as one ONNX file that takes the most likely actions, and return its path.

    Every input and output has a leading batch axis. The inputs are ``observation``, as the
    environment returns it, an optional ``mask`` if the policy was trained with masks, and an
    optional ``preference`` if it is conditioned. The output is ``action``. The parts of a Dict or
    Tuple are apart, as in ``observation.image``.

    Args:
        run: A run folder, or its policy.
        out: The file. By default ``policy.onnx`` in the run's folder.
        preference: For a conditioned policy: build this one in, in place of an input.
    """
    policy = as_policy(run)
    require("onnx", "onnx", "onnxscript")
    path = Path(out) if out else Path(policy.config.out or "", "policy.onnx")
    if path.suffix.lower() != ".onnx":
        raise InputError(f"End the name {str(path)!r} in .onnx.")
    names = list(_names(policy.interface.observations, "observation"))
    examples = [np.zeros((1, *leaf.low.shape), leaf.dtype) for leaf in policy.encoder.leaves]
    optional: dict[str, np.ndarray] = {}
    if policy.interface.masked and "observation.action_mask" not in names:
        optional["mask"] = np.ones((1, sum(policy.decoder.choices)), dtype=bool)
    shares = policy.shares(as_preference(preference), 1)
    if policy.config.conditioned and preference is None:
        optional["preference"] = shares
    # The exporter would take an axis of length 1 for a fixed one.
    inputs = tuple(torch.tensor(x.repeat(2, axis=0)) for x in (*examples, *optional.values()))
    axes = [{0: torch.export.Dim("batch")}] * len(inputs)
    with _quiet():
        program = torch.onnx.export(
            _Whole(policy, [*names, *optional], shares).eval(),
            inputs,
            input_names=[*names, *optional],
            output_names=list(_names(policy.interface.actions, "action")),
            dynamic_shapes=(tuple(axes),),
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    for name, default in optional.items():
        _make_optional(model.graph, name, default)
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with the paths of this computer
    write_atomically(path, model.SerializeToString())
    return path


def _names(space: Description, prefix: str) -> Iterator[str]:
    """One for each leaf."""
    if space["kind"] == "one-of":
        raise InputError("ONNX has no form for a OneOf space. Use predict, or a Dict space.")
    if "parts" not in space:
        yield prefix
    for k, part in enumerate(space.get("parts", ())):
        yield from _names(part, f"{prefix}.{space['keys'][k] if 'keys' in space else k}")


class _Whole(nn.Module):
    """`Policy.predict` in torch's operations."""

    def __init__(self, policy: Policy, names: list[str], shares: np.ndarray) -> None:
        super().__init__()
        self.policy, self.names, self.shares = policy, names, shares
        self.network = deepcopy(policy.actor.network).cpu()

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        policy, given = self.policy, dict(zip(self.names, inputs, strict=True))
        rows = self._rows(inputs[: len(policy.encoder.leaves)])
        if self.shares.size:
            shares = given.get("preference", _floats(self.shares)).expand(rows.shape[0], -1)
            rows = torch.cat([rows, shares / shares.sum(1, keepdim=True)], dim=1)
        outputs = self.network(rows)
        n_numbers, mask = policy.decoder.limits.shape[1], given.get("mask")
        if policy.interface.masked and mask is None:
            mask = given["observation.action_mask"].flatten(1) != 0
        numbers, logits = outputs[:, :n_numbers], outputs[:, n_numbers:]
        if mask is not None:
            logits = torch.where(mask, logits, -1e9)
        return tuple(self._actions(numbers, logits))

    def _rows(self, arrays: Sequence[Tensor]) -> Tensor:
        policy, encoder = self.policy, self.policy.encoder
        parts: dict[str, list[Tensor]] = {"real": [], "code": [], "image": []}
        shapes = iter(encoder.images)
        for array, leaf, kind in zip(arrays, encoder.leaves, encoder.kinds, strict=True):
            flat = array.reshape(array.shape[0], leaf.low.size)
            if kind == "image":
                parts[kind].append(_pixels(array.float(), leaf, next(shapes)))
            else:
                parts[kind].append(flat.float() if kind == "real" else _codes(flat.long(), leaf))
        if parts["real"] and policy.settings.normalize_observations:
            mean, scale = _floats(policy.moments.mean), _floats(policy.moments.inverse_std)
            parts["real"] = [((torch.cat(parts["real"], 1) - mean) * scale).clamp(-CLIP, CLIP)]
        return torch.cat([*parts["real"], *parts["code"], *parts["image"]], dim=1)

    def _actions(self, numbers: Tensor, logits: Tensor) -> Iterator[Tensor]:
        decoder = self.policy.decoder
        if numbers.shape[1]:
            numbers = numbers * _floats(decoder.half) + _floats(decoder.middle)
        choices = iter(logits.split(decoder.choices, dim=1) if decoder.choices else ())
        used = 0
        for leaf in decoder.leaves:
            if is_choice(leaf):
                array = torch.stack([next(choices).argmax(1) for _ in leaf.sizes], dim=1)
                array = array + torch.tensor(leaf.low.ravel()).long()
            else:
                array = numbers[:, used : (used := used + leaf.low.size)]
                # Single precision would round the bounds of other types to outside the space.
                array = array if leaf.dtype == np.float32 else array.double()
                low, high = (torch.tensor(x.ravel()).to(array.dtype) for x in (leaf.low, leaf.high))
                array = array.maximum(low).minimum(high)
                array = array if leaf.dtype.kind == "f" else array.round()
            dtype = torch.from_numpy(np.empty(0, leaf.dtype)).dtype
            yield array.reshape(-1, *leaf.low.shape).to(dtype)


def _codes(levels: Tensor, leaf: Leaf) -> Tensor:
    low, high = (torch.tensor(x.ravel()).long() for x in (leaf.low, leaf.high))
    sizes = leaf.sizes.astype(int)
    entries = np.repeat(np.arange(len(sizes)), sizes)
    values = np.concatenate([np.arange(size) for size in sizes])
    return (
        (levels.maximum(low).minimum(high) - low)[:, torch.tensor(entries)] == torch.tensor(values)
    ).float()


def _pixels(batch: Tensor, leaf: Leaf, shape: Sequence[int]) -> Tensor:
    if batch.ndim > 3 and batch.shape[-1] <= batch.shape[-3]:
        batch = batch.movedim(-1, -3)
    batch = batch.reshape(batch.shape[0], shape[0], *batch.shape[-2:])
    batch = nn.functional.avg_pool2d(batch, [shrinking(side) for side in batch.shape[-2:]])
    low, width = pixel_range(leaf)
    return ((batch - low) / width).flatten(1)


def _floats(array: np.ndarray) -> Tensor:
    return torch.tensor(array, dtype=torch.float32)


def _make_optional(graph: Any, name: str, default: np.ndarray) -> None:
    """Let the caller leave an input out, or give one row for the whole batch."""
    from onnx import helper, numpy_helper

    (given,) = (entry for entry in graph.input if entry.name == name)
    kind, value = given.type.tensor_type.elem_type, f"{name}.value"
    given.type.tensor_type.shape.dim[0].dim_param = f"{name}_rows"
    given.type.CopyFrom(helper.make_optional_type_proto(deepcopy(given.type)))
    for node in graph.node:
        node.input[:] = [value if entry == name else entry for entry in node.input]
    sources = {
        "then_branch": helper.make_node("OptionalGetElement", [name], [f"{name}.given"]),
        "else_branch": helper.make_node(
            "Constant", [], [f"{name}.default"], value=numpy_helper.from_array(default)
        ),
    }
    branches: dict[str, Any] = {
        key: helper.make_graph(
            [node], key, [], [helper.make_tensor_value_info(node.output[0], kind, [None, None])]
        )
        for key, node in sources.items()
    }
    one = numpy_helper.from_array(np.ones(1, np.int64))
    nodes = [
        helper.make_node("OptionalHasElement", [name], [f"{name}.is_given"]),
        helper.make_node("If", [f"{name}.is_given"], [f"{name}.rows"], **branches),
        helper.make_node("Shape", [graph.input[0].name], [f"{name}.batch"], end=1),
        helper.make_node("Constant", [], [f"{name}.one"], value=one),
        helper.make_node("Concat", [f"{name}.batch", f"{name}.one"], [f"{name}.shape"], axis=0),
        helper.make_node("Expand", [f"{name}.rows", f"{name}.shape"], [value]),
    ]
    for node in reversed(nodes):
        graph.node.insert(0, node)


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter reports on libraries and deprecations that are not the user's business."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)
