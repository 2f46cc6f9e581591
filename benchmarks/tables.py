"""Timing and printing."""

import time

import jax


def seconds(call):
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def race(calls, rounds=7):
    """The best time of each warm call. They take turns, so a drifting machine slows all alike."""
    times = [[seconds(call) for call in calls.values()] for _ in range(rounds + 1)]
    return dict(zip(calls, map(min, zip(*times[1:], strict=True)), strict=True))


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header)):
        print("| " + " | ".join(row) + " |")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
