"""Coded links: each user's data are 5G NR LDPC codewords, by Sionna."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.errors import InputError
from rismp_torch.priors import Constellation, Prior
from rismp_torch.scenario.sionna import import_sionna, require_sionna
from rismp_torch.scenario.system import Code

_SHORTEST, _LONGEST, _LONGEST_AT_LOW_RATE = 12, 8448, 3824  # Bits of a message, in 3GPP TS 38.212.


@functools.lru_cache(16)
def _codec(message_bits: int, length: int, iterations: int, device: str) -> tuple[Any, Any, Any]:
    """Return the encoder, a decoder to the message's bits, and one to the codeword's LLRs."""
    ldpc = import_sionna("fec.ldpc")
    encoder = ldpc.LDPC5GEncoder(message_bits, length, precision="single", device=device)
    shared = {"num_iter": iterations, "precision": "single", "device": device}
    soft = ldpc.LDPC5GDecoder(encoder, hard_out=False, return_infobits=False, **shared)
    return encoder, ldpc.LDPC5GDecoder(encoder, **shared), soft


@dataclass(frozen=True)
class Codebook:
    """Each user sends ``blocks`` codewords of ``length`` bits in its ``slots``. A few bits left over are 0."""

    settings: Code
    signal: Constellation
    slots: int
    blocks: int
    length: int
    message_bits: int

    @classmethod
    def of(cls, settings: Code, signal: Prior, slots: int) -> "Codebook | None":
        """Return the longest codewords that fill ``slots`` data slots; None for an uncoded link."""
        if (rate := settings.rate) is None:
            if given := settings.model_dump(exclude_defaults=True):
                raise InputError(f"code.{next(iter(given))} needs code.rate, such as code.rate=0.5")
            return None
        require_sionna("code.rate")
        if not isinstance(signal, Constellation):
            raise InputError("code.rate needs a signal that carries bits, such as signal=qpsk")
        total = slots * signal.bits_per_symbol
        blocks = max(int(np.ceil((total * rate + 1) / (_LONGEST if rate > 1 / 3 else _LONGEST_AT_LOW_RATE))), 1)
        length = total // blocks
        message_bits = int(np.clip(round(length * rate), np.ceil(length / 5), np.floor(0.948 * length)))
        if message_bits < _SHORTEST:
            raise InputError(
                f"code.rate={rate:g} leaves a user {message_bits} bits, and needs {_SHORTEST}; add data slots"
            )
        return cls(settings, signal, slots, blocks, length, message_bits)

    def _codec(self, like: Tensor) -> tuple[Any, Any, Any]:
        device = f"cuda:{like.device.index or 0}" if like.is_cuda else "cpu"
        return _codec(self.message_bits, self.length, self.settings.iterations, device)

    def _order(self, like: Tensor) -> Tensor:
        """Return the place in the frame of each coded bit. All users and trials share the interleaver."""
        places = np.arange(self.slots * self.signal.bits_per_symbol)
        if self.signal.axis_bits and not self.settings.interleave:
            places = places.reshape(self.slots, self.signal.axes, -1).swapaxes(1, 2).flatten()  # NR's order.
        return torch.from_numpy(
            np.random.default_rng(0).permutation(places) if self.settings.interleave else places
        ).to(like.device)

    def _into_slots(self, words: Tensor) -> Tensor:
        """Turn (..., blocks, length) to (..., slots, bits per symbol)."""
        order = self._order(words)
        flat = words.flatten(-2)
        return pad(flat, (0, len(order) - flat.shape[-1]))[..., order.argsort()].unflatten(-1, (self.slots, -1))

    def _into_words(self, llr: Tensor) -> Tensor:
        """Undo `_into_slots`, with Sionna's sign."""
        places = self._order(llr)[: self.blocks * self.length]
        return -llr.flatten(-2)[..., places].unflatten(-1, (self.blocks, -1)).float()

    def symbols(self, messages: Tensor) -> Tensor:
        """Return the data (..., slots) for ``messages`` (..., blocks, message bits) of 0 and 1."""
        bits = self._into_slots(self._codec(messages)[0](messages.float())).long()
        points = self.signal.points(torch.empty(0, dtype=torch.complex128, device=bits.device))
        weights = 2 ** torch.arange(bits.shape[-1], device=bits.device)
        return points[(self.signal.bits(points) * weights).sum(-1).argsort()][(bits * weights).sum(-1)]

    def decode(self, llr: Tensor) -> Tensor:
        """Return the messages for ``llr`` (..., slots, bits per symbol)."""
        return self._codec(llr)[1](self._into_words(llr)) > 0.5

    def posterior(self, llr: Tensor) -> Tensor:
        """Return the LLRs after decoding, shaped like ``llr``."""
        words = self._into_words(llr)
        return llr + self._into_slots(words - self._codec(llr)[2](words)).to(llr)
