"""Continuous letters and numbers with a plain word loop. The last system is the shipped `an4`."""

import sys
import time
import tomllib
from pathlib import Path

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import noise_heard, run

SYSTEMS = {
    "GMM monophones": "monophones",
    "GMM triphones": "triphones",
    "hybrid": None,
    "hybrid with MMI": "mmi",
}
ON_NOISE = {"augment.non_speech": 0.04, "finetune.updates": 1200, "finetune.learning_rate": 5e-4}


def main(experiment):
    train, test = (experiment.corpus("an4", f"{part}.csv", 20) for part in ("train", "test"))
    lexicon, rows = experiment.folder("an4") / "etc" / "an4.dic", []

    def add_row(name, model, started):
        seconds, counts = time.perf_counter() - started, hybrid.evaluate(model, test).summary()
        kinds = [counts[kind] for kind in ("substitutions", "deletions", "insertions")]
        heard = noise_heard(experiment, model)
        rows.append([name, f"{100 * counts['wer']:.2f}", *kinds, heard, seconds])

    for name, config in SYSTEMS.items():
        settings = (
            tomllib.loads(Path(__file__).with_name(f"{config}.toml").read_text()) if config else {}
        )
        started, out = time.perf_counter(), experiment.out / f"{config or 'hybrid'}.safetensors"
        model = hybrid.train(train, out, lexicon=lexicon, settings=experiment.settings(settings))
        add_row(name, model, started)
    started, out = time.perf_counter(), experiment.out / "an4.safetensors"
    settings = ON_NOISE | ({"finetune.updates": 3} if experiment.quick else {})
    model = hybrid.finetune(model, train, out, settings=settings, noise=experiment.noise())
    add_row("the same, fine-tuned on noise", model, started)
    columns = ["% errors", "Substituted", "Deleted", "Inserted", "% of noises heard", "Seconds"]
    experiment.table("an4", ["System", *columns], rows)


if __name__ == "__main__":
    run(main)
