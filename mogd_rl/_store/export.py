"""A policy as an ONNX model, from raw observations to actions of the environment's own space.

The graph is written out operator by operator. Torch's exporter takes seconds, and what it accepts
changes from one release to the next.
"""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from mogd_rl._config.config import as_preference
from mogd_rl._envs.actions import Decoder, is_choice
from mogd_rl._envs.observations import pixel_range, shrinking
from mogd_rl._envs.spaces import Description, Leaf
from mogd_rl._errors import InputError, require
from mogd_rl._policy.policy import CLIP, Policy
from mogd_rl._policy.squashed import SquashedActor
from mogd_rl._store.checkpoint import as_policy
from mogd_rl._store.files import write_atomically
from mogd_rl._store.onnx_graph import Graph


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
    require("onnx", "onnx")
    path = Path(out) if out else Path(policy.config.out or "", "policy.onnx")
    if path.suffix.lower() != ".onnx":
        raise InputError(f"End the name {str(path)!r} in .onnx.")
    graph, interface = Graph(), policy.interface
    names = list(_names(interface.observations, "observation"))
    for name, leaf in zip(names, policy.encoder.leaves, strict=True):
        graph.input(name, leaf.dtype, leaf.low.shape)

    mask, options = None, sum(policy.decoder.choices)
    if interface.masked and "observation.action_mask" in names:
        mask = graph.cast(graph.reshape("observation.action_mask", [options]), bool)
    elif interface.masked:
        mask = graph.optional_input("mask", np.ones((1, options), dtype=bool))
    shares: Any = policy.shares(as_preference(preference), 1)
    if policy.config.conditioned and preference is None:
        given = graph.optional_input("preference", shares)
        shares = graph.op("Div", given, graph.op("ReduceSum", given, np.array([1])))

    outputs = _network(graph, policy.actor.network, _features(graph, policy, names), shares)
    if isinstance(actor := policy.actor, SquashedActor):
        means = graph.columns(outputs, 0, actor.n_numbers)
        outputs = graph.op("Where", actor.bounded.cpu().numpy(), graph.op("Tanh", means), means)
    actions = _actions(graph, policy.decoder, outputs, mask)
    names = list(_names(interface.actions, "action"))
    for name, action, leaf in zip(names, actions, policy.decoder.leaves, strict=True):
        graph.output(name, action, leaf.dtype, leaf.low.shape)
    write_atomically(path, graph.serialised())
    return path


def _names(space: Description, prefix: str) -> Iterator[str]:
    """One for each leaf."""
    if space["kind"] == "one-of":
        raise InputError("ONNX has no form for a OneOf space. Use predict, or a Dict space.")
    if "parts" not in space:
        yield prefix
    for k, part in enumerate(space.get("parts", ())):
        yield from _names(part, f"{prefix}.{space['keys'][k] if 'keys' in space else k}")


def _features(graph: Graph, policy: Policy, names: list[str]) -> str:
    """The input of the first dense layer: reals, one-hot codes, and each image behind its CNN."""
    encoder = policy.encoder
    parts: dict[str, list[str]] = {"real": [], "code": [], "image": []}
    images = iter(zip(encoder.images, policy.actor.network.cnns, strict=True))
    for name, leaf, kind in zip(names, encoder.leaves, encoder.kinds, strict=True):
        x = graph.cast(name, np.int64 if kind == "code" else np.float32)
        if kind == "image":
            parts[kind].append(_seen(graph, x, leaf, *next(images)))
        else:
            x = graph.reshape(x, [leaf.low.size])
            parts[kind].append(_codes(graph, x, leaf) if kind == "code" else x)
    if parts["real"] and policy.settings.normalize_observations:
        x = graph.op(
            "Sub", graph.op("Concat", *parts["real"], axis=1), _floats(policy.moments.mean)
        )
        x = graph.op("Mul", x, _floats(policy.moments.inverse_std))
        parts["real"] = [graph.op("Clip", x, _floats(-CLIP), _floats(CLIP))]
    return graph.op("Concat", *parts["real"], *parts["code"], *parts["image"], axis=1)


def _codes(graph: Graph, levels: str, leaf: Leaf) -> str:
    low, high = (x.ravel().astype(np.int64) for x in (leaf.low, leaf.high))
    levels = graph.op("Min", graph.op("Max", levels, low), high)
    entries = np.repeat(np.arange(len(low)), high - low + 1)
    values = np.concatenate([np.arange(a, b + 1) for a, b in zip(low, high, strict=True)])
    matches = graph.op("Equal", graph.op("Gather", levels, entries, axis=1), values)
    return graph.cast(matches, np.float32)


def _seen(graph: Graph, x: str, leaf: Leaf, shrunk: Sequence[int], cnn: Any) -> str:
    """An image's features."""
    shape, axes = leaf.low.shape, list(range(leaf.low.ndim + 1))
    if len(shape) > 2 and shape[-1] <= shape[-3]:  # the channels come last
        x, shape = graph.op("Transpose", x, perm=[*axes[:-3], axes[-1], *axes[-3:-1]]), shape[:-1]
    x, factors = graph.reshape(x, [shrunk[0], *shape[-2:]]), [shrinking(n) for n in shape[-2:]]
    x = graph.op("AveragePool", x, kernel_shape=factors, strides=factors)
    low, width = pixel_range(leaf)
    x = graph.op("Div", graph.op("Sub", x, _floats(low)), _floats(width))
    for layer in cnn:
        x = _layer(graph, x, layer)
    return x


def _network(graph: Graph, network: Any, x: str, shares: Any) -> str:
    for k, layer in enumerate(network.mlp):
        x = _layer(graph, x, layer)
        if k % 2 == 0 and k // 2 < len(network.films):
            # A gain and a shift that are affine in the shares are linear too, as these add up to 1.
            corners = np.hstack(
                [np.zeros((network.n_shares, network.width)), np.eye(network.n_shares)]
            )
            gains, shifts = network._centred(corners) @ _floats(network.films[k // 2])
            x = graph.op("Mul", x, graph.op("MatMul", shares, _floats(1 + gains)))
            x = graph.op("Add", x, graph.op("MatMul", shares, _floats(shifts)))
    return graph.op("Mul", x, _floats(network.output_gain))


def _layer(graph: Graph, x: str, layer: Any) -> str:
    if isinstance(layer, nn.Linear):
        return graph.op("Gemm", x, _floats(layer.weight), _floats(layer.bias), transB=1)
    if isinstance(layer, nn.Conv2d):
        steps = {"strides": layer.stride, "pads": 2 * layer.padding}
        return graph.op("Conv", x, _floats(layer.weight), _floats(layer.bias), **steps)
    return graph.op({nn.Tanh: "Tanh", nn.ReLU: "Relu", nn.Flatten: "Flatten"}[type(layer)], x)


def _actions(graph: Graph, decoder: Decoder, outputs: str, mask: str | None) -> Iterator[str]:
    """One array for each leaf of the action space."""
    n_numbers, used, options = decoder.limits.shape[1], 0, 0
    logits = graph.columns(outputs, n_numbers, n_numbers + sum(decoder.choices))
    if mask:
        logits = graph.op("Where", mask, logits, _floats(-np.inf))
    for leaf in decoder.leaves:
        low, high = leaf.low.ravel(), leaf.high.ravel()
        if is_choice(leaf):
            parts = [
                graph.columns(logits, options, options := options + int(n)) for n in leaf.sizes
            ]
            x = graph.op("Concat", *(graph.op("ArgMax", part, axis=1) for part in parts), axis=1)
            x = graph.op("Add", x, low.astype(np.int64))
        else:
            # Single precision would round the bounds of other types to outside the space.
            kind = np.float32 if leaf.dtype == np.float32 else np.float64
            own = slice(used, used := used + len(low))
            x = graph.cast(graph.columns(outputs, own.start, own.stop), kind)
            x = graph.op("Mul", x, decoder.half[own].astype(kind))
            x = graph.op("Add", x, decoder.middle[own].astype(kind))
            x = graph.op("Min", graph.op("Max", x, low.astype(kind)), high.astype(kind))
            x = x if leaf.dtype.kind == "f" else graph.op("Round", x)
        yield graph.cast(graph.reshape(x, leaf.low.shape), leaf.dtype)


def _floats(values: Any) -> np.ndarray:
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values).astype(
        np.float32
    )
