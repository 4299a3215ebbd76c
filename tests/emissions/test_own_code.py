import copy
import itertools

import pytest
import torch
import torchaudio
from support import QUICK, rows_of, say
from torch import nn

import hybrid
from hybrid import HybridError, Recognizer

NETWORK = """
import pathlib, torch
pathlib.Path(__file__).with_name("imported").touch()
class Strided(torch.nn.Conv1d):
    def __init__(self, features, states):
        super().__init__(features, states, 9, stride=2, padding=4)
    def forward(self, frames):
        return super().forward(frames.mT).mT
"""


def test_a_network_by_import_path_runs_only_when_trusted(words, tmp_path, run):
    (tmp_path / "net.py").write_text(NETWORK)
    hybrid.train(
        words.train,
        tmp_path / "model",
        settings=QUICK | {"network.module": f"{tmp_path / 'net.py'}:Strided"},
    )
    (tmp_path / "imported").unlink()
    assert "Strided" in run("info", tmp_path / "model").out
    assert "--trust-network" in run("evaluate", tmp_path / "model", words.test).err
    assert not (tmp_path / "imported").exists()
    trusted = Recognizer.load(tmp_path / "model", trust_network=True)
    assert trusted.emission.repeats == 2
    assert (
        hybrid.evaluate(
            hybrid.finetune(trusted, words.test, settings={"finetune.updates": 9}), words.test
        ).errors
        <= 1
    )


def test_a_network_from_python(words, tmp_path):
    model, samples = (
        hybrid.train(words.train, tmp_path / "model", settings=QUICK, network=nn.Linear),
        say("one").samples,
    )
    assert torch.equal(
        Recognizer.load(tmp_path / "model", network=nn.Linear).scores(samples, 8000),
        model.scores(samples, 8000),
    )
    with pytest.raises(HybridError, match="network="):
        Recognizer.load(tmp_path / "model", trust_network=True)
    with pytest.raises(HybridError, match=r"gives \[2, 240, 5\].*one logit a state"):
        hybrid.train(words.train, network=lambda features, states: nn.Linear(features, 5))


class Spherical(hybrid.Emission):
    def __init__(self, settings, size, units):
        super().__init__(settings, size, units)
        self.register_buffer("means", torch.zeros(self.count, size))

    def score(self, inputs, columns):
        return -0.5 * torch.cdist(inputs, self.pick(self.means, columns)).square()

    def statistics(self, inputs, columns, occupancy):
        terms = torch.cat([torch.ones_like(inputs[..., :1]), inputs], 2)
        return {"sums": self.by_column(occupancy.mT.float() @ terms, columns)}

    def update(self, statistics):
        counts, sums = statistics["sums"][:, :1], statistics["sums"][:, 1:]
        self.means.copy_(torch.where(counts > 0.01, sums / counts, self.means))


def test_an_own_emission_is_compared_reported_loaded_and_finetuned(words, tmp_path):
    result = hybrid.compare(
        words.train, words.test, tmp_path, systems=[Spherical, "gmm"], settings=QUICK
    )
    assert [(one["name"], one["errors"] <= 2) for one in result.summary()["systems"]] == [
        ("Spherical", True),
        ("gmm", True),
    ]
    assert "Spherical" in (tmp_path / "report.html").read_text()
    with pytest.raises(HybridError, match="emission="):
        Recognizer.load(tmp_path / "Spherical.safetensors")
    model = Recognizer.load(tmp_path / "Spherical.safetensors", emission=Spherical)
    tuned = hybrid.finetune(model, rows_of(["zero"], range(4)))
    assert [tuned.recognize(say(word).samples, 8000).text for word in ("zero", "six")] == [
        "zero",
        "six",
    ]


class Narrow(Spherical):
    def score(self, inputs, columns):
        return inputs[..., :2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"emission": hybrid.Emission}, "lacks score and statistics and update"),
        ({"emission": Narrow}, r"Narrow.score gives \[2, 5, 2\]"),
        ({"emission": nn.Linear}, "subclass of hybrid.Emission"),
        ({"emission": "gmm", "network": nn.Linear}, "network= takes the place of the MLP"),
        ({"emission": "gmm", "loss": nn.functional.cross_entropy}, "loss="),
        ({"loss": lambda logits, labels: logits.sum(1)}, "scalar"),
        ({"optimizer": lambda parameters: None}, "torch optimiser"),
    ],
)
def test_wrong_parts_are_refused_before_training(words, options, message, caplog):
    caplog.set_level("INFO", "hybrid")
    with pytest.raises(HybridError, match=message):
        hybrid.train(words.test, **options)
    assert "likelihood" not in caplog.text


def test_an_own_optimiser_and_loss_are_used(words):
    optimizers = []

    def optimizer(parameters):
        optimizers.append(torch.optim.Adam(parameters, 0.01))
        return optimizers[-1]

    def loss(logits, labels):
        return 100 + nn.functional.cross_entropy(logits, labels)

    with torch.inference_mode():
        model = hybrid.train(words.train, settings=QUICK, optimizer=optimizer, loss=loss)
    assert 100 < model.history[-1]["loss"] < 103
    assert next(iter(optimizers[-1].state.values()))["step"] > 100  # its state lasts through rounds
    assert hybrid.evaluate(model, words.test).errors <= 2


@pytest.mark.parametrize("frozen", [True, False])
def test_a_waveform_encoder_runs_at_its_own_rate(words, tmp_path, frozen):
    convolutions = [(8, 10, 5), (8, 8, 4), (8, 4, 4), (8, 2, 2)]
    sizes = convolutions, False, 16, 0.0, 4, 2, 1, 2, 0.0, 16, 0.0, 0.0, False, 0.0, None
    encoder = torchaudio.models.wav2vec2_model("group_norm", *sizes)

    def network(features, states):
        return hybrid.Encoder(copy.deepcopy(encoder), states, frozen)

    settings = QUICK | {"features.kind": "waveform", "training.epochs": 2, "training.rounds": 2}
    model = hybrid.train(words.test, tmp_path / "model", network=network, settings=settings)
    pairs = zip(model.network.encoder.parameters(), encoder.parameters(), strict=True)
    assert all(itertools.starmap(torch.equal, pairs)) == frozen
    samples, loaded = say("six").samples, Recognizer.load(tmp_path / "model", network=network)
    assert model.frame_seconds == 0.02
    assert len(model.scores(samples, 8000)) == pytest.approx(len(samples) / 160, abs=1.5)
    assert torch.equal(loaded.scores(samples, 8000), model.scores(samples, 8000))
