"""The coded error rate of one user on a known channel, beside Sionna's own link: ``python -m benchmarks.coded``."""

import torch
from sionna.phy.channel import AWGN
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Demapper, Mapper

import rismp_torch
from rismp_torch.results.intervals import proportion

SLOTS, TRIALS = 384, 400


def sionna_failures(bits: int, snr_db: float) -> int:
    """Return the blocks of rate 1/2 that fail, of `TRIALS`. As in a sweep, the SNR holds for each frame's own power."""
    encoder = LDPC5GEncoder(bits * SLOTS // 2, bits * SLOTS, device="cpu")
    messages = torch.randint(2, (TRIALS, encoder.k)).float()
    sent = Mapper("qam", bits, device="cpu")(encoder(messages))
    noise_var = sent.abs().square().mean(1, keepdim=True) * 10 ** (-snr_db / 10)
    llr = Demapper("app", "qam", bits, device="cpu")(AWGN(device="cpu")(sent, noise_var), noise_var)
    return int((LDPC5GDecoder(encoder, num_iter=20, device="cpu")(llr) != messages).any(1).sum())


def main() -> None:
    """Print both block error rates, with their intervals."""
    torch.manual_seed(0)
    system = {"antennas": 1, "elements": 1, "users": 1, "known_rows": 0, "slots": SLOTS + 1, "pilots": 1}
    keys = {"system": system, "channel": "rayleigh", "algorithm": "true_channel", "log": {"progress": False}}
    for signal, bits, levels in (("qpsk", 2, [1.0, 1.5, 2.0]), ("16qam", 4, [6.2, 6.7])):
        code = {"rate": 0.5, "interleave": bits == 2}  # Sionna's link has no interleaver, which matters for QAM.
        for row in rismp_torch.sweep({"snr_db": levels}, signal=signal, code=code, trials=TRIALS, **keys):
            theirs = proportion(sionna_failures(bits, row["snr_db"]), TRIALS)
            print(
                f"{signal}, {row['snr_db']} dB: {row['bler']:.3f} ({row['bler_low']:.3f} to {row['bler_high']:.3f}); "
                f"Sionna {theirs.mean:.3f} ({theirs.low:.3f} to {theirs.high:.3f})"
            )


if __name__ == "__main__":
    main()
