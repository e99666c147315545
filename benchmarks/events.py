"""Dicts, json and re: format an event log, parse it, group it and round-trip it through JSON."""

import json
import random
import re
import sys
import zlib

LINE = re.compile(
    r"(?P<time>\d\d:\d\d) (?P<level>[A-Z]+) user=(?P<user>\w+) path=(?P<path>\S+) ms=(?P<ms>\d+)"
)
LEVELS = ["DEBUG", "INFO", "INFO", "WARN", "ERROR"]
AREAS = ["cart", "search", "item", "account", "help"]


def main(batches: int = 4, lines: int = 12000) -> None:
    rng = random.Random(1)
    for batch in range(batches):
        log = "\n".join(
            f"{i // 60 % 24:02d}:{i % 60:02d} {rng.choice(LEVELS)} user=u{rng.randrange(2000)}"
            f" path=/{rng.choice(AREAS)}/{rng.randrange(10000)} ms={rng.randrange(1, 900)}"
            for i in range(lines)
        )
        users: dict[str, list[dict]] = {}
        for match in LINE.finditer(log):
            event = match.groupdict()
            event["ms"] = int(event["ms"])
            event["route"] = re.sub(r"\d+", ":id", event["path"]).split("/")[1:]
            users.setdefault(event.pop("user"), []).append(event)
        text = json.dumps(users, sort_keys=True)
        totals: dict[tuple[str, str], int] = {}
        for events in json.loads(text).values():
            for event in sorted(events, key=lambda e: (e["time"], e["ms"])):
                key = event["level"], event["route"][0]
                totals[key] = totals.get(key, 0) + event["ms"]
        print(
            batch,
            len(users),
            zlib.crc32(text.encode()),
            max(totals.items(), key=lambda item: item[1]),
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
