"""A first estimate of Hb and the data from the known rows, by exact linear steps."""

from torch import Tensor, nn

from rismp_torch.layers.vamp.exchange import Cavity, Exchange, Fit, LinearStep, Variable
from rismp_torch.layers.vamp.linear import Eigen, column_step
from rismp_torch.numerics.linalg import add_diagonal, eigh, trace
from rismp_torch.numerics.products import add_product, gram_matrix, product
from rismp_torch.numerics.tensors import frame_mean
from rismp_torch.priors import Belief, Prior

_ROUNDS = 7  # Of the exchange about Hb. A further round costs as much as the AMP iteration that it saves.
_DAMPING = 0.85  # As in BVAMP.


def _flat(like: Tensor) -> Belief:
    return Belief(like.new_zeros(like.shape), like.real.new_ones(like.shape))


class _PilotStep(LinearStep):
    """The likelihood exp(2 Re tr Hᴴ C − tr Hᴴ A H B) of H (B, N, M), with one variance for all entries.

    With one variance, unlike in `KroneckerStep`, two eigenbases serve every round exactly. The covariance is
    E[δHᴴ A δH].
    """

    axis = -2

    def __init__(self, matched: Tensor, left: Eigen, right: Tensor) -> None:
        super().__init__()
        values, self.basis = eigh(right)
        self.left = left
        self.weights = left.weights
        self.gains = left.values * values[:, None]
        self.matched = product(product(left.vectors.mH, matched), self.basis)

    def tied(self, cavity: Cavity) -> Cavity:
        return Cavity(cavity.mean, frame_mean(cavity.precision.reciprocal()).reciprocal())

    def forward(self, cavity: Cavity, guess: Tensor) -> Fit:
        variances = (self.gains + cavity.precision).reciprocal()
        prior = product(self.left.vectors.mH, cavity.mean * (cavity.precision * self.weights), rough=True)
        rotated = add_product(self.matched, prior, self.basis, rough=True) * variances
        return Fit(
            product(product(self.left.vectors, rotated, rough=True), self.basis.mH, rough=True),
            frame_mean(cavity.precision * variances),
            frame_mean(self.gains * variances),
            lambda: product(self.basis * (self.left.values * variances).sum(-2, keepdim=True), self.basis.mH),
        )

    def pooled(self, var: Tensor) -> Tensor:
        return frame_mean(var * self.weights)


class LinearStart(nn.Module):
    """Finds Hb from the pilots of Y = Q Hb X + W for a given Q, and then detects the data through Q Hb.

    It needs at least as many pilots and as many rows of Q as there are users.
    """

    def __init__(self) -> None:
        super().__init__()
        self.h_b_exchange = Exchange()
        self.x_exchange = Exchange()

    def forward(
        self, y: Tensor, q: Belief, pilots: Tensor, noise_var: Tensor, h_b_prior: Prior, x_prior: Prior
    ) -> tuple[Belief, Belief]:
        """Return the beliefs about Hb (B, N, M) and the data (B, M, T − Tp).

        Args:
            y: the rows that Q is given for, with the pilot slots first, (B, Kp, T).
            q: (B, Kp, N).
            pilots: (B, M, Tp).
            noise_var: (B, 1, 1).
            h_b_prior: of Hb's entries.
            x_prior: of the data symbols.
        """
        on_pilots, on_data = y.tensor_split([pilots.shape[2]], -1)
        q_gram = add_diagonal(gram_matrix(q.mean), q.var.sum(1))
        matched = product(q.mean.mH, product(on_pilots, pilots.mH)) / noise_var
        left = Eigen.of(q_gram, weighted=not h_b_prior.is_gaussian)
        step = _PilotStep(matched, left, product(pilots, pilots.mH) / noise_var)
        h_b, spread = self.h_b_exchange(step, h_b_prior, Variable.start(_flat(matched), step.axis), _ROUNDS, _DAMPING)

        # Hb's error leaves an error in the channel, which the symbols turn into further noise.
        channel = product(q.mean, h_b.mean)
        noise_var = noise_var + trace(spread) / y.shape[1]
        on_data = product(channel.mH, on_data) / noise_var
        detection = column_step(x_prior, (gram_matrix(channel) + spread) / noise_var, on_data)
        x, _ = self.x_exchange(detection, x_prior, Variable.start(_flat(on_data), detection.axis), 1, _DAMPING)
        return h_b.belief, x.belief
