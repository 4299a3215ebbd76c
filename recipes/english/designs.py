"""The settings of each stage."""

# Only its tied states, its alignments and its GMM for word edges are kept.
FIRST = {
    "emission": "tdnn",
    "features.sample_rate": 16000,  # or the GSM copies would set the rate
    "features.bands": 32,
    "tdnn": {"kind": "gated", "layers": 10, "width": 256, "bottleneck": 288, "dropout": 0.05},
    "training": {"held_out": 0, "rounds": 10, "epochs": 8, "batch_frames": 9600},
    "units.tied_states": 1200,
    "augment": {"narrow_band": 0.15, "noise": 0.25, "reverb": 0.1},
}
# All the speech is read aloud. Talk is faster, and comes through calls with two voices in them.
AS_IF_TALK = {
    "tempo": 0.12,
    "faster": 0.28,
    "warp": 0.1,
    "bend": 0.04,
    "contrast": 0.2,
    "mismatch_db": 5.0,
    "gain_db": 14.0,
    "noise": 0.3,
    "reverb": 0.2,
    "crosstalk": 0.1,
    "suppression": 0.3,
    "narrow_band": 0.18,
}
SMALL = {
    "emission": "tdnn",
    "tdnn": {"kind": "gated", "layers": 10, "width": 320, "bottleneck": 384, "dropout": 0.1},
    "training": {
        "held_out": 0,
        "rounds": 1,
        "epochs": 67,
        "batch_frames": 28_800,
        "learning_rate": 4e-3,
        "weight_decay": 0.12,
    },
    "augment": AS_IF_TALK,
}
ENCODER = "openai/whisper-base.en"
HEAD = {
    "emission": "tdnn",
    "encoder.layer": 5,
    "network.reduced": 192,
    "tdnn": {"layers": 6, "width": 320, "bottleneck": 384, "dropout": 0.1},
    "training": {"held_out": 0, "rounds": 1, "epochs": 5, "batch_frames": 19_200},
    "augment": {"tempo": 0.1, "faster": 0.15},
}
NGRAM_SHARES = {"books": 0.5, "prose": 0.35, "talk": 0.15}
NGRAMS = {"order": 4, "ngrams": 13_000_000}  # that leave room for the rest in 50 MB
RESCORER_EPOCHS = 0.18
WRITER_EPOCHS = 2.5
TUNED_EVERY = 6  # of the books' sentences
# From whole searches of the tuning speech. A larger weight also widens the beam, and tuning, which
# reweighs the alternatives of one search, cannot see that.
DECODING = (
    {"decoding": {"language_weight": 2.2, "word_penalty": 1.0, "tokens": 1400}},
    {"decoding": {"language_weight": 1.8, "word_penalty": 1.5, "tokens": 1500, "proposals": True}},
)
