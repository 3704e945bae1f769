"""Print the table of the figures that `python -m benchmarks` saved, and draw the leads."""

import argparse
import json
import statistics
from dataclasses import asdict, dataclass
from pathlib import Path

from benchmarks.models import PEER_STEP, PROBLEMS
from benchmarks.timing import ALLOWED_ERROR, ALLOWED_SAMPLING_ERRORS, ATOL, RTOL

RESULTS = Path(__file__).parent / "results.json"
PLOT = Path(__file__).parents[1] / "docs" / "performance.png"

HEADER = """\
| Row | Ours | Method | Peak memory | Fastest peer | Its setting | Lead | Ours, torch engine |
| --- | --- | --- | --- | --- | --- | --- | --- |"""
METHOD = f"""\
Each time is the median of warm runs of the whole call, in complex128 at rtol {RTOL:g} and
atol {ATOL:g}. In parentheses are the largest error against the reference and the number of runs.
The lead is the time of the fastest peer setting within {ALLOWED_ERROR:g}, divided by ours.
For a mean over trajectories, σ is its sampling error and {ALLOWED_SAMPLING_ERRORS:g}σ
is allowed. In sme the peers step by {PEER_STEP:g}, and we by our default."""


@dataclass(frozen=True)
class Record:
    """One row's figures. `ours`, `peer` and `torch_engine` are cells of the table."""

    ours: str
    our_seconds: float
    accurate: bool
    method: str
    peak_megabytes: int | None
    baseline_megabytes: int | None
    peer: str
    peer_seconds: float
    peer_setting: str
    torch_engine: str
    remarks: list[str]
    machine: str

    @property
    def lead(self) -> float:
        return self.peer_seconds / self.our_seconds


def load(path: Path) -> dict[str, Record]:
    """In the order of the problems."""
    saved = json.loads(path.read_text("utf-8")) if path.exists() else {}
    return {name: Record(**saved[name]) for name in PROBLEMS if name in saved}


def save(path: Path, name: str, record: Record) -> None:
    """Replace one row, and keep the others."""
    saved = {name: asdict(record) for name, record in (load(path) | {name: record}).items()}
    path.write_text(json.dumps(saved, indent=1, ensure_ascii=False) + "\n", "utf-8")


def duration(seconds: float) -> str:
    value, unit = (1000 * seconds, "ms") if seconds < 1 else (seconds, "s")
    return f"{_rounded(value)} {unit}"


def megabytes(amount: int | None) -> str:
    return "unknown" if amount is None else f"{amount:,} MB"


def table_line(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def line(name: str, record: Record) -> str:
    ours = record.ours, record.method, megabytes(record.peak_megabytes)
    lead = _rounded(record.lead) if record.accurate else "none"
    return table_line(name, *ours, record.peer, record.peer_setting, lead, record.torch_engine)


def markdown(records: dict[str, Record]) -> str:
    table = [HEADER, *(line(name, record) for name, record in records.items())]
    baselines = [r.baseline_megabytes for r in records.values() if r.baseline_megabytes]
    baseline = megabytes(statistics.median_low(baselines) if baselines else None)
    memory = f"Memory is the peak of a fresh process, of which the imports take {baseline}."
    notes = [f"- {name}: {remark}" for name, record in records.items() for remark in record.remarks]
    machines = dict.fromkeys(f"```text\n{record.machine}\n```" for record in records.values())
    parts = ["\n".join(table), f"{METHOD}\n{memory}", "\n".join(notes), *machines]
    return "\n\n".join(filter(None, parts))


def draw(records: dict[str, Record], path: Path) -> None:
    """A bar from 1 to each lead that counts."""
    from matplotlib.figure import Figure

    counted = {name: record for name, record in records.items() if record.accurate}
    names = sorted(counted, key=lambda name: counted[name].lead)
    leads = [counted[name].lead for name in names]
    figure = Figure(figsize=(7, 1.2 + 0.27 * len(names)), layout="constrained")
    axes = figure.subplots()
    colours = ["tab:blue" if lead >= 1 else "tab:red" for lead in leads]
    bars = axes.barh(names, [lead - 1 for lead in leads], left=1, height=0.7, color=colours)
    peers = [counted[name].peer_setting.split()[0] for name in names]
    labels = [f"{_rounded(lead)}× {peer}" for lead, peer in zip(leads, peers, strict=True)]
    axes.bar_label(bars, labels, padding=4, fontsize=8)
    axes.axvline(1, color="black", linewidth=1)
    lowest = min(leads, default=1)
    axes.set(xscale="log", xlim=(0.7 if lowest >= 1 else lowest / 6, 6 * max([1, *leads])))
    axes.set_xlabel("Lead: the time of the fastest peer setting, divided by ours")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.margins(y=0.02)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.report", description=__doc__)
    parser.add_argument("--results", type=Path, default=RESULTS, help="the file to read")
    parser.add_argument("--plot", type=Path, default=PLOT, help="the picture to write")
    options = parser.parse_args()
    if not (records := load(options.results)):
        parser.error(f"{options.results} has no figures; run `python -m benchmarks` first")
    print(markdown(records))
    draw(records, options.plot)


if __name__ == "__main__":
    main()
