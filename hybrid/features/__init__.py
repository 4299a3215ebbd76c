"""From samples to frames."""

from hybrid.errors import HybridError

try:
    import torchaudio  # noqa: F401
except (ImportError, OSError, RuntimeError) as error:
    raise HybridError(
        "torchaudio does not load beside this torch; install both from one index, as in: "
        "pip install --force-reinstall torch torchaudio"
    ) from error
