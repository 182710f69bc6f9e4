"""The targets of docs/reference/performance.md, judged on the output of `gec bench --json`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from calls import Calls

Figures = dict[str, Any]

ENTRIES = 1_000_000
OPEN_SESSIONS = 10_000
GUEST_MIB = 256
VAULT_KEYS = 50_000


@dataclass(frozen=True)
class Row:
    measure: str
    target: str
    measured: str = ""
    met: bool | None = None
    """None if it was not measured at the target's size."""

    def cells(self) -> list[str]:
        verdict = {True: "met", False: "MISSED", None: "not judged"}[self.met]
        return [self.measure, self.target, self.measured, verdict]


def of_signing(measure: str, run: Figures | None, field: str, least: float) -> Row:
    target = f"at least {least:.0%} of `sign_per_s`"
    if run is None:
        return Row(measure, target)
    share = run[field] / run["sign_per_s"]
    measured = f"{run[field]:,.0f}, {share:.0%} of {run['sign_per_s']:,.0f}"
    return Row(measure, target, measured, share >= least)


def speed(process: Figures, qemu: Figures | None, obsigna_per_s: float) -> Iterator[Row]:
    yield of_signing("Actions/s, `process`", process, "actions_per_s", 0.2)
    times = process["actions_per_s"] / obsigna_per_s
    measured = f"{times:.1f} times {obsigna_per_s:,.0f}"
    yield Row("Actions/s, `process`", "at least 10 times Obsigna", measured, times >= 10)
    yield of_signing("Forwarded events/s, `process`", process, "events_per_s", 1)
    yield of_signing("Actions/s, `qemu`", qemu, "actions_per_s", 0.2)


def latency(process: Figures, calls: Calls) -> Iterator[Row]:
    floor = process["floor_us"]
    for measure, median, most in [
        ("One caller, median action", process["action_p50_us"], 4),
        ("One call through `gec mcp`", calls.mcp_us, 2.5),
        ("One call through Python, in a session", calls.python_in_session_us, 3),
        ("One call through Python, outside a session", calls.python_alone_us, 10),
    ]:
        measured = f"{median:,.0f} µs, {median / floor:.1f} times {floor:,.0f}"
        yield Row(measure, f"at most {most} times `floor_us`", measured, median <= most * floor)


def storage(process: Figures) -> Row:
    stored = process["bytes_per_action"]
    return Row("Bytes stored for an action", "at most 1,500", f"{stored:,.0f}", stored <= 1500)


def verification(process: Figures) -> Iterator[Row]:
    verified, bare = process["verification"], process["verify_per_s"]
    entries, rate = verified["counts"]["entries"], verified["signed_records_per_s"]

    def row(target: str, measured: str, met: bool) -> Row:
        measure = f"`gec verify`, {entries:,} entries"
        return Row(measure, target, measured, met if entries >= ENTRIES else None)

    measured = f"{rate:,.0f}, {rate / bare:.0%} of {bare:,.0f}"
    yield row("signed records/s at least one core's bare rate", measured, rate >= bare)
    yield row("under 100 MB", f"{verified['peak_mb']:.0f} MB", verified["peak_mb"] < 100)


def growth(process: Figures) -> Iterator[Row]:
    for name, field, unit, worse in [
        ("throughput", "actions_per_s", "actions/s", -1),
        ("restart", "restart_ms", "ms", 1),
        ("session look-up", "lookup_us", "µs", 1),
    ]:
        measure, target = f"Ten times the log: {name}", "at most 20% worse"
        if process["growth"] is None:
            yield Row(measure, target)
            continue
        small, large = process["growth"]
        change = large[field] / small[field] - 1
        measured = f"{small[field]:,.0f} to {large[field]:,.0f} {unit}, {change:+.0%}"
        met = worse * change <= 0.2 if large["entries"] >= ENTRIES else None
        yield Row(measure, target, measured, met)


def years(process: Figures) -> Iterator[Row]:
    package = Row("Ten times the log: one session's package", "at most 1.5 times as long")
    backup = Row("Longest call during a backup at that size", "at most 250 ms")
    if process["growth"] is not None:
        small, large = process["growth"]
        is_full_size = large["entries"] >= ENTRIES
        times = large["package_ms"] / small["package_ms"]
        measured = f"{small['package_ms']:,.0f} to {large['package_ms']:,.0f} ms, {times:.1f} times"
        package = replace(package, measured=measured, met=times <= 1.5 if is_full_size else None)
        longest = large["longest_call_in_backup_ms"]
        measured = f"{longest:,.0f} ms, in a backup of {large['backup_ms']:,.0f} ms"
        backup = replace(backup, measured=measured, met=longest <= 250 if is_full_size else None)
    rotation = Row(f"Longest call during a rotation of {VAULT_KEYS:,} keys", "at most 250 ms")
    if (rotated := process["vault_rotation"]) is not None:
        longest = rotated["longest_call_ms"]
        measured = f"{longest:,.0f} ms, in a rotation of {rotated['seconds']:.1f} s"
        met = longest <= 250 if rotated["keys"] >= VAULT_KEYS else None
        rotation = replace(rotation, measured=measured, met=met)
    yield from (package, backup, rotation)


def memory(process: Figures, qemu: Figures | None) -> Iterator[Row]:
    for part, run, limit, unit in [("host", process, 200, "MB"), ("guest", qemu, GUEST_MIB, "MiB")]:
        measure, target = f"Memory with open sessions: {part}", f"at most {limit} {unit}"
        if run is None or run["memory"] is None:
            yield Row(measure, target)
            continue
        held, count = run["memory"], run["memory"]["open_sessions"]
        used = held["peak_mb"]["host"] if part == "host" else held["guest_mib"]
        met = used <= limit if count >= OPEN_SESSIONS else None
        yield Row(measure, target, f"{used:.0f} {unit} with {count:,}", met)


def rows(process: Figures, qemu: Figures | None, obsigna_per_s: float, calls: Calls) -> list[Row]:
    return [
        *speed(process, qemu, obsigna_per_s),
        *latency(process, calls),
        storage(process),
        *verification(process),
        *growth(process),
        *years(process),
        *memory(process, qemu),
    ]
