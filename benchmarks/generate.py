"""Write a workload's input from a fixed seed: generate.py (text BYTES | json ORDERS) OUT."""

import itertools
import json
import random
import sys
from pathlib import Path

SYLLABLES = [
    c + v
    for c in ("b", "ch", "d", "f", "k", "l", "m", "n", "pr", "r", "s", "st", "t")
    for v in "aeiou"
]


def vocabulary(rng: random.Random, size: int) -> list[str]:
    return ["".join(rng.choices(SYLLABLES, k=rng.randint(1, 4))) for _ in range(size)]


def text(rng: random.Random, size: int) -> str:
    """Numbered lines of words with Zipf frequencies, about as compressible as prose."""
    words = vocabulary(rng, 8000)
    weights = list(itertools.accumulate(1 / rank for rank in range(1, len(words) + 1)))
    lines: list[str] = []
    while size > 0:
        sentence = " ".join(rng.choices(words, cum_weights=weights, k=rng.randint(4, 18)))
        lines.append(f"{len(lines):07d} {sentence.capitalize()}.\n")
        size -= len(lines[-1])
    return "".join(lines)


def orders(rng: random.Random, count: int) -> str:
    words = vocabulary(rng, 2000)
    return json.dumps(
        [
            {
                "id": number,
                "customer": {"name": rng.choice(words), "region": rng.choice(words[:40])},
                "note": " ".join(rng.choices(words, k=5)),
                "items": [
                    {
                        "sku": rng.choice(words[:500]),
                        "count": rng.randint(1, 9),
                        "cents": rng.randint(50, 9999),
                    }
                    for _ in range(rng.randint(1, 4))
                ],
            }
            for number in range(count)
        ]
    )


if __name__ == "__main__":
    kind, amount, out = sys.argv[1:]
    Path(out).write_text({"text": text, "json": orders}[kind](random.Random(1), int(amount)))
