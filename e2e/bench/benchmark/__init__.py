"""Measures the CPU time that a proxy spends on each request, as a multiple of nginx's in the same run.

On a small or shared machine, requests a second mostly describe the load generator and the neighbours.
A ratio of CPU times taken in turns holds up much better.
"""

import argparse


class BenchmarkError(Exception):
    """The run is void. The message is for the person who started it."""


def positive(text: str) -> int:
    """For an option."""
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)
