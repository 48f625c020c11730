#!/usr/bin/env python3
"""Replaces prices.json by the table of the newest genai-prices on PyPI, or of the version that is named.

That package is released more often than the crate, and has its table as Python objects.
"""

import importlib
import importlib.metadata
import json
import subprocess
import sys
import tempfile
from datetime import date, time
from decimal import Decimal
from pathlib import Path

HERE = Path(__file__).parent
# These are for people, or say how to read a reply, and would only make the binary larger.
UNUSED_FIELDS = {"description", "price_comments", "pricing_urls", "extractors"}


def as_json(value: object) -> object:
    """Converts what the json module cannot."""
    if isinstance(value, Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    if isinstance(value, date | time):
        return value.isoformat().replace("+00:00", "Z")
    return {
        # Fields that are Python's keywords, such as `or_`, end in an underscore.
        name.removesuffix("_"): field
        for name, field in vars(value).items()
        if field is not None and name not in UNUSED_FIELDS and not name.startswith("_")
    }


def main() -> None:
    requirement = "==".join(["genai-prices", *sys.argv[1:2]])
    with tempfile.TemporaryDirectory() as packages:
        subprocess.run(
            [sys.executable, "-m", "pip", "install", "--quiet", "--target", packages, requirement], check=True
        )
        sys.path.insert(0, packages)
        vendors = importlib.import_module("genai_prices.data").providers
        version = importlib.metadata.version("genai-prices")

    # One line for each vendor shows in a diff whose prices have changed.
    lines = [json.dumps(vendor, default=as_json, separators=(",", ":")) for vendor in vendors]
    (HERE / "prices.json").write_text("[\n" + ",\n".join(lines) + "\n]\n")
    (HERE / "VERSION").write_text(f"{version}\n")
    print(f"Wrote the prices of genai-prices {version}. Now run: cargo test -p penstock-meter")


if __name__ == "__main__":
    main()
