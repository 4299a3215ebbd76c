"""Continuous letters and numbers with a plain word loop. The last system is the shipped `an4`."""

import sys
import time
import tomllib
from pathlib import Path

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import run

SYSTEMS = {
    "GMM monophones": "monophones",
    "GMM triphones": "triphones",
    "hybrid": None,
    "hybrid with MMI": "mmi",
}


def main(experiment):
    train, test = (experiment.corpus("an4", f"{part}.csv", 20) for part in ("train", "test"))
    lexicon, rows = experiment.folder("an4") / "etc" / "an4.dic", []
    for name, config in SYSTEMS.items():
        settings = (
            tomllib.loads(Path(__file__).with_name(f"{config}.toml").read_text()) if config else {}
        )
        started = time.perf_counter()
        model = hybrid.train(
            train,
            experiment.out / f"{config or 'hybrid'}.safetensors",
            lexicon=lexicon,
            settings=experiment.settings(settings),
            noise=experiment.noise() if config == "mmi" else None,
        )
        seconds, counts = time.perf_counter() - started, hybrid.evaluate(model, test).summary()
        rows.append(
            [
                name,
                f"{100 * counts['wer']:.2f}",
                *(counts[kind] for kind in ("substitutions", "deletions", "insertions")),
                seconds,
            ]
        )
    experiment.table(
        "an4",
        ["System", "% errors", "Substituted", "Deleted", "Inserted", "Seconds to train"],
        rows,
    )


if __name__ == "__main__":
    run(main)
