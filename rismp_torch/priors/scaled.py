"""The prior of symbols that are transmitted with a known gain."""

from torch import Tensor

from rismp_torch.numerics.tensors import abs2
from rismp_torch.priors.base import Belief, Message, Prior


class ScaledSymbols(Prior):
    """Each entry is a symbol from ``prior`` times its ``gain`` (B, M, T − Tp). With a gain of 0, nothing is sent."""

    gain: Tensor

    def __init__(self, prior: Prior, gain: Tensor) -> None:
        super().__init__()
        self.prior = prior
        self.register_buffer("gain", gain)

    def unscaled(self, message: Message) -> Message:
        """Turn a ``message`` about the entries into one about the symbols without their gain."""
        return Message(message.precision * abs2(self.gain), message.weighted_mean * self.gain.conj())

    def forward(self, message: Message) -> Belief:
        found = self.prior(self.unscaled(message))
        return Belief(found.mean * self.gain, found.var * abs2(self.gain))

    def llr(self, message: Message) -> Tensor | None:
        return self.prior.llr(self.unscaled(message))
