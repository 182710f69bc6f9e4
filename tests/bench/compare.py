"""Runs `gec bench` and the peers on one disk, and prints the results as Markdown.

Exit status: 0 if no target is missed, 1 if one is, 2 if a run failed.
"""

import argparse
import dataclasses
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import calls
import peers
import targets
from targets import Figures

TARGET = Path(os.environ.get("CARGO_TARGET_DIR") or Path(__file__).resolve().parents[2] / "target")

OUR_WORK = (
    "gec: an action is two signed operations over HTTPS, a Cedar decision, a search for "
    "personal data, five chained entries and a signed commitment record. It is synced, indexed "
    "and witnessed, and has its share of a SAR with a SCITT receipt. Its callers share the "
    "same cores. Concurrent callers share a sync, which neither peer's calls can, so the row "
    "for one caller is the closest to theirs."
)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    add = parser.add_argument
    add("--gec", type=Path, default=TARGET / "release/gec", help="the program to measure")
    add("--dir", type=Path, default=TARGET, help="a directory on the disk to measure")
    add("--seconds", type=float, default=5, help="of each main run (default: 5)")
    add("--no-qemu", action="store_true", help="leave out the measured guest")
    add("--no-scale", action="store_true", help="leave out the runs that need a large state")
    add("--out", type=Path, help="also write every figure to this JSON file")
    arguments = parser.parse_args()
    if not os.access(arguments.gec, os.X_OK):
        parser.error(f"{arguments.gec} is not a program; build it with `make`")
    if not arguments.dir.is_dir():
        parser.error(f"{arguments.dir} is not a directory")
    if not 0 <= arguments.seconds <= 600:
        parser.error("--seconds must be from 0 to 600")
    return arguments


def bench(arguments: argparse.Namespace, platform: str, options: list[str]) -> Figures:
    command = [str(arguments.gec.resolve()), "bench", "--json", "--platform", platform]
    command += ["--seconds", str(arguments.seconds), *options]
    environment = os.environ | {"TMPDIR": str(arguments.dir.resolve())}
    ran = subprocess.run(command, stdout=subprocess.PIPE, env=environment, text=True, check=False)
    if ran.returncode != 0:
        print(f"`gec bench` failed on {platform}: {ran.stdout}", file=sys.stderr)
        sys.exit(2)
    figures: Figures = json.loads(ran.stdout)
    return figures


def table(head: list[str], rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(head, *rows, strict=True)]
    for cells in [head, ["-" * width for width in widths], *rows]:
        padded = (cell.ljust(width) for cell, width in zip(cells, widths, strict=True))
        print("| " + " | ".join(padded) + " |")
    print()


def others(run: Figures) -> dict[str, str]:
    def parts(field: str) -> str:
        return ", ".join(f"{name} {amount:,.0f}" for name, amount in run[field].items())

    return {
        "Actions/s": f"{run['actions_per_s']:,.0f}",
        "Forwarded events/s": f"{run['events_per_s']:,.0f}",
        "Unbatched actions/s, concurrent callers": f"{run['unbatched_actions_per_s']:,.0f}",
        "Unbatched actions/s, one caller": f"{run['one_caller_actions_per_s']:,.0f}",
        "One action, median and p99, µs": f"{run['action_p50_us']:,.0f}, {run['action_p99_us']:,.0f}",
        "Closes/s": f"{run['closes_per_s']:,.0f}",
        "Bytes stored per action": f"{run['bytes_per_action']:,.0f}",
        "CPU µs per action": parts("cpu_us_per_action"),
        "CPU µs per event": parts("cpu_us_per_event"),
    }


def describe_personal_data(run: Figures) -> str:
    cpu = ", ".join(f"{name} {amount:,.0f}" for name, amount in run["cpu_us_per_action"].items())
    return (
        f"With personal data in every call: {run['actions_per_s']:,.0f} actions/s, "
        f"{run['action_p50_us']:,.0f} µs for one alone, {run['bytes_per_action']:,.0f} bytes and "
        f"CPU µs of {cpu}.\n"
    )


def describe_overload(overload: Figures) -> str:
    return (
        f"At {overload['offered_times_capacity']:.1f} times capacity, "
        f"{overload['refused_share']:.0%} of {overload['requests']:,} requests got 429 or 503, "
        f"in {overload['refused_p50_us'] / 1000:,.0f} ms at the median and "
        f"{overload['refused_p99_us'] / 1000:,.0f} ms at p99. {overload['unanswered']:,} got no "
        f"answer. The host's memory peaked at {overload['host_peak_mb']:.0f} MB.\n"
    )


def main() -> int:
    arguments = parse()
    sessions = [] if arguments.no_scale else ["--open-sessions", str(targets.OPEN_SESSIONS)]
    scale = [] if arguments.no_scale else ["--grow", str(targets.ENTRIES), "--overload"]
    scale += [] if arguments.no_scale else ["--rotate-vault", str(targets.VAULT_KEYS)]
    print("Measuring the peers", file=sys.stderr)
    with tempfile.TemporaryDirectory(dir=arguments.dir) as directory:
        measured = peers.measure(Path(directory), arguments.seconds)
        print("Measuring the clients", file=sys.stderr)
        medians = calls.measure(arguments.gec.resolve(), Path(directory), arguments.seconds / 2)
    runs = {"process": bench(arguments, "process", [*sessions, *scale, "--personal-data"])}
    if not arguments.no_qemu:
        runs["qemu"] = bench(arguments, "qemu", [*sessions, "--callers", "2"])

    obsigna = next(peer for peer in measured if peer.package == "obsigna")
    rows = targets.rows(runs["process"], runs.get("qemu"), obsigna.events_per_s, medians)
    table(["Measure", "Target", "Measured", "Result"], [row.cells() for row in rows])
    columns = [others(run) for run in runs.values()]
    table(["Figure", *runs], [[name, *(column[name] for column in columns)] for name in columns[0]])
    print(describe_personal_data(runs["process"]["personal_data"]))
    if runs["process"]["overload"]:
        print(describe_overload(runs["process"]["overload"]))
    table(
        ["Peer", "Events/s"],
        [[f"{peer.package} {peer.version}", f"{peer.events_per_s:,.0f}"] for peer in measured],
    )
    for peer in measured:
        print(f"- {peer.package}: one thread, with no network, {peer.work}.")
    print(f"- {OUR_WORK}")
    if arguments.out:
        everything = {
            **runs,
            "peers": [dataclasses.asdict(peer) for peer in measured],
            "calls": dataclasses.asdict(medians),
        }
        arguments.out.write_text(json.dumps(everything, indent=2) + "\n", encoding="utf-8")
    return int(any(row.met is False for row in rows))


if __name__ == "__main__":
    sys.exit(main())
