"""Prints how fast a release build of the guards scans requests, in MB for each second of CPU time."""

import argparse
import json
import random
import string
import subprocess
import sysconfig
from pathlib import Path
from pydoc_data.topics import topics
from tempfile import TemporaryDirectory

from standalone import prompt

from . import table

SCAN = ["cargo", "run", "--quiet", "--release", "--package", "penstock-guard", "--example", "scan"]


def main(folder: Path) -> None:
    chance, prose = random.Random(1), " ".join(topics.values())
    words = sorted({it for it in prose.lower().split() if it.isascii() and it.isalpha()})
    # Each starts with real words, so that the search gets well into it.
    terms = [
        " ".join([*chance.sample(words, 2), "".join(chance.sample(string.ascii_lowercase, 5))]) for _ in range(1000)
    ]
    code = "".join(it.read_text() for it in sorted(Path(sysconfig.get_path("stdlib")).glob("*.py")))
    russian = prose.translate(str.maketrans(string.ascii_lowercase, "".join(map(chr, range(0x430, 0x430 + 26)))))
    numbers = " ".join(f"{chance.random() * 1000:.2f}" for _ in range(100_000))
    # 3,000 ideographs, the first of them the commonest.
    weights = [1 / rank for rank in range(1, 3001)]
    chinese = "".join(map(chr, chance.choices(range(0x4E00, 0x4E00 + 7 * 3000, 7), weights, k=400_000)))
    (folder / "terms").write_text("\n".join(terms))
    runs = [("Prose", prose, size) for size in (64 << 10, 1 << 20, 8 << 20)]
    runs += [("Python", code, 1 << 20), ("Cyrillic", russian, 1 << 20), ("Numbers", numbers, 1 << 20)]
    runs += [("Chinese", chinese, 1 << 20), ("Cyrillic, escaped", russian, 1 << 20)]
    rows = []
    for name, source, size in runs:
        text = (source.encode() * (1 + size // len(source)))[:size].decode(errors="ignore")
        body = prompt("m", messages=[{"role": "user", "content": text}])
        (folder / "body").write_text(json.dumps(body, ensure_ascii=name.endswith("escaped")))
        rows.append(
            [name, size >> 10, *subprocess.check_output([*SCAN, folder / "body", folder / "terms"], text=True).split()]
        )
    table(["Text", "KiB", "PII", "Blocklist", "Both"], *rows)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    with TemporaryDirectory() as temporary:
        main(Path(temporary))
