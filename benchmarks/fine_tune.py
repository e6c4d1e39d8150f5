"""The time and peak memory of fine-tuning MiniLM on two losses, beside their sum."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from torch.nn import functional
from transformers import AutoModel, BertConfig

from benchmarks.harness import Benchmark, Scores, table
from mogd import MinNormOptimizer

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
METHODS = ("sum", "mogd")
_BATCH, _TOKENS = 16, 32


def run(method: str, steps: int, pretrained: bool) -> list[Scores]:
    """After each step: the seconds so far, and the process's peak resident memory."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    tiny = BertConfig(hidden_size=12, num_hidden_layers=1, intermediate_size=12)
    encoder = AutoModel.from_pretrained(MODEL) if pretrained else AutoModel.from_config(tiny)
    kind, size = (torch.nn.Linear(encoder.config.hidden_size, n) for n in (4, 1))
    params = torch.nn.ModuleList([encoder, kind, size]).train().parameters()
    opt: Any = torch.optim.AdamW(params, 5e-5, fused=True)
    if method == "mogd":
        opt = MinNormOptimizer(opt, 2)
    megabyte = 1e6 if sys.platform == "darwin" else 1e6 / 1024  # in the units of ru_maxrss
    began, trace = time.perf_counter(), []
    for ids in torch.randint(2000, 2200, (steps, _BATCH, _TOKENS)):
        opt.zero_grad()
        pooled = encoder(ids).last_hidden_state.mean(1)
        losses = [
            functional.cross_entropy(kind(pooled), ids[:, 0] % 4),
            functional.mse_loss(size(pooled)[:, 0], (ids < 2050).sum(1).float()),
        ]
        (opt.combine(losses) if method == "mogd" else losses[0] + losses[1]).backward()
        opt.step()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / megabyte
        trace.append({"seconds": time.perf_counter() - began, "megabytes": peak})
    return trace


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    bench = Benchmark.from_flags("fine_tune", __doc__, argv)
    traces = {}
    for method in METHODS:
        if bench.quick:
            traces[method] = run(method, 2, pretrained=False)
            continue
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            traces[method] = fresh.submit(run, method, 200, True).result()
    ends = {method: trace[-1] for method, trace in traces.items()}
    rows = [[k, f"{end['seconds']:.1f}", f"{end['megabytes']:.0f}"] for k, end in ends.items()]
    ratios = [f"{ends['mogd'][key] / ends['sum'][key]:.2f}" for key in ("seconds", "megabytes")]
    bench.write(table(["method", "seconds", "peak MB"], [*rows, ["mogd / sum", *ratios]]))
    with bench.picture(8, 2.8) as figure:
        for ax, key in zip(figure.subplots(1, 2), ("seconds", "megabytes"), strict=True):
            for method, trace in traces.items():
                ax.plot([row[key] for row in trace], label=method)
            ax.set(xlabel="step", ylabel=key if key == "seconds" else "peak MB", ylim=(0, None))
        ax.legend()


if __name__ == "__main__":
    main()
