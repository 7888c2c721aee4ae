"""The JSON of compare-peers, and seqbak's ratios to its peers."""
import json
import re
from pathlib import Path
from statistics import median

# By the name of a figure, its value in each round.
Figures = dict[str, list[float]]
# By dataset, and then by tool.
Results = dict[str, dict[str, Figures]]

# Deriving a key from a password takes time, so each kind of key is compared with its like.
PEERS_OF = {"seqbak": ("restic", "rustic", "borg"), "seqbak-key-file": ("bupstash",)}


def load(path: Path) -> Results:
    results: Results = json.loads(path.read_text())
    return results


def save(results: Results, path: Path) -> None:
    """Writes each figure on one line."""
    text = json.dumps(results, indent=1)
    path.write_text(re.sub(r"\[[^]]*]", lambda rounds: json.dumps(json.loads(rounds[0])), text) + "\n")


def speed_ups(tools: dict[str, Figures], ours: str, name: str) -> list[float]:
    """For each round, how many times as fast `ours` was as its best peer. Empty if nothing was timed."""
    best = min((tools[peer][name] for peer in PEERS_OF[ours] if peer in tools), key=median)
    return [theirs / own for theirs, own in zip(best, tools[ours][name]) if own > 0]


def share(tools: dict[str, Figures], name: str) -> float | None:
    """seqbak's size as a share of the smallest peer's, unless that is 0."""
    best = min(median(figures[name]) for tool, figures in tools.items() if tool not in PEERS_OF)
    return median(tools["seqbak"][name]) / best if best > 0 else None
