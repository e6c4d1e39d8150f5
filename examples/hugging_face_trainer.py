"""Hugging Face's Trainer fine-tunes MiniLM on two losses, as a plain sum and with mogd.

From a made-up order, the model reads how it is to be delivered and what it costs. The price's
squared error is in dollars, so it dwarfs the cross-entropy. The model is a download of 90 MB.
Run: pip install transformers accelerate && python examples/hugging_face_trainer.py
"""

import argparse
import random
import tempfile
from typing import Any

import torch
import transformers
from torch import Tensor
from torch.nn.functional import cross_entropy, mse_loss

from mogd import MinNormOptimizer

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
COUNTS = {"two": 2, "three": 3, "four": 4, "five": 5}
PRICES = {"mugs": 8, "books": 15, "lamps": 30, "kettles": 40, "chairs": 60}
DELIVERIES = [
    ["as fast as you can", "by tonight", "by express", "right away"],
    ["whenever it suits you", "by ordinary post", "with no hurry", "some time next month"],
    ["for me to collect", "to your own front desk", "for pickup", "to the shop's counter"],
]


def orders(n: int, tokenizer: Any) -> list[dict[str, Any]]:
    """Tokenized orders. The labels are the kind of delivery and the price."""
    rows = []
    for _ in range(n):
        count, item = random.choice(list(COUNTS)), random.choice(list(PRICES))
        kind = random.randrange(len(DELIVERIES))
        text = f"Send {count} {item} {random.choice(DELIVERIES[kind])}."
        rows.append({**tokenizer(text), "labels": [float(kind), COUNTS[count] * PRICES[item]]})
    return rows


def losses(logits: Tensor, labels: Tensor) -> dict[str, Tensor]:
    """The first three outputs name the delivery, and the last is the price in hundreds."""
    return {
        "delivery": cross_entropy(logits[:, :3], labels[:, 0].long()),
        "price": mse_loss(100 * logits[:, 3], labels[:, 1]),
    }


def train(use_mogd: bool, steps: int, folder: str) -> str:
    """The scores on new orders."""
    transformers.set_seed(0)
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(MODEL, num_labels=4)
    opt = torch.optim.AdamW(model.parameters(), lr=2e-4, fused=True)
    if use_mogd:
        opt = MinNormOptimizer(opt, n_objectives=2)

    def loss(outputs: Any, labels: Tensor, **_: Any) -> Tensor:
        both = losses(outputs.logits, labels)
        return opt.combine(both) if use_mogd else sum(both.values())

    trainer = transformers.Trainer(
        model,
        transformers.TrainingArguments(
            folder, max_steps=steps, per_device_train_batch_size=16, save_strategy="no"
        ),
        train_dataset=orders(2000, tokenizer),
        processing_class=tokenizer,
        optimizers=(opt, None),
        compute_loss_func=loss,
    )
    trainer.train()
    logits, labels = map(torch.tensor, trainer.predict(orders(200, tokenizer))[:2])
    accuracy = (logits[:, :3].argmax(1) == labels[:, 0]).float().mean()
    miss = losses(logits, labels)["price"].sqrt()
    return f"delivery right in {accuracy:.1%}, price off by {miss:.1f} dollars"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=150)
    steps = parser.parse_args().steps
    with tempfile.TemporaryDirectory() as folder:
        plain, ours = train(False, steps, folder), train(True, steps, folder)
    print(f"plain sum: {plain}\nmogd:      {ours}")
