"""Every tuned constant of BVAMP, with what it costs to do without it.

Each was taken out in turn, or set to its nearest neighbour's value, on the cases of docs/accuracy.md with 4 trials of
seed 1000. The figure after a colon is the loss then. Time is in iterations. The case is the default unless it is named.
"""

from dataclasses import dataclass

# Damping: the weight of a denoiser's new extrinsic message.
DAMPING = 0.85  # Undamped, the unknowns oscillate against each other: 49% more time.
SEARCH_DAMPING = 0.5  # Symbols must stay soft until Hb is roughly known: 75% more time for QPSK at Kp = 70.
SETTLE_DAMPING = 0.55  # At the search's damping, this stage stops short: 11 dB for QPSK at Kp = 60.
MAX_SWING = 0.5  # The share of a step that the next may reverse before the pace drops: 1 dB at a small size and 5 dB.
OVER_RELAXATION = 0.25  # Q has just absorbed part of X's error, so the plain step of a Gaussian X is short: 0.45 dB.
COOLING = 0.98  # The factor on `Rules.first_noise` in each iteration: 4 dB on Hb off the grid at 40 dB with 0.96.

# Stopping.
START_TOLERANCE = 0.9  # The known rows only have to give a start: 11% more time at the last stage's tolerance.
SEARCH_TOLERANCE = 0.05  # Of the search stage: 7% more time at Kp = 80 with the next stage's tolerance.
SETTLE_TOLERANCE = 0.02  # The other rows would lock in any error: 10 dB for QPSK at Kp = 60 with the search's.
DETECTED = 0.02  # The variance of X below which the search has found the symbols: 63% more time for QPSK at Kp = 70.
LONG_SEARCH = 3  # Times `max_iterations`, with fewer pilots than users: 25 dB at Tp = 20.
USUAL_STEPS = 10  # Iterations after which convergence is slow, so the tolerance tightens: 1.4 dB at Kp = 80.
USUAL_NOISE = 0.01  # The noise's share of y above which it tightens too: 0.2 dB at an SNR of 0 dB.
MAX_SLOWNESS = 15  # The most that these two tighten the tolerance: four times the time at Kp = 70.
Q_CHANGE_WEIGHT = 0.33  # Q's step, over its own error, must be small too: 10 dB on Hr in a real system.

# Work per iteration.
FIRST_Q_ROUNDS = 5  # Q starts from nothing: 13% more time with three.
START_H_B_ROUNDS = 2  # On the known rows alone: 20% more time with one.
REFRESH = 7  # Iterations that one N × N eigenbasis serves. Never refreshed, Kp = 80 diverges.

# The number of trials, at the paper's size on a CPU, from which compiling a stage pays.
COMPILE_FROM = 1500
COMPILE_START_FROM = 4000  # The known rows take only a few iterations.

# Weights and trust.
GUESS_PENALTY = 14  # Lowers the weight of uncertain rows, which confirm Hb's errors: 3 times the time off the grid.
BOLD_CAUTION = 0.01  # The share of that penalty in a second attempt at a stalled frame: 20 dB on Hb at Kp = 70.
STALLED = 3.0  # Hb's error over the noise's share of y, from which the known rows, and not the noise, limit it.
RESOLVED = 0.05  # Q's error below which the open rows vouch for Hb. Above it, Hb can predict 13 dB too little error.
MAX_OPEN_WEIGHT = 8  # Times the known rows' weight, or the open rows' small biases add up: 17 dB at K = 1600.
MIN_TRUST = 0.3  # The floor on a step's trust, below which it hardly moves: 52% more time at Kp = 80 with 0.1.
MIN_CURVATURE = 0.55  # Of the data slots, in Hb's step, which overshoots below a half: 13% more time at `MIN_TRUST`.
MIN_KEPT = 0.4  # Of the open rows' curvature, once Q is fitted: 6% more time off the grid at `MIN_TRUST`.
MIN_SHRINK = 0.1  # The floor on the shrinkage of Q that Hb's errors cause: 10% more time in a real system.
SEARCH_CAUTION = 2.0  # Widens X's variances while searching: 29 dB at Tp = 24.
SEARCH_SHRINKAGE = 1.3  # Pulls X towards zero while searching: 22 dB at Tp = 24.


@dataclass(frozen=True)
class Rules:
    """What depends on the kind of the hops' priors.

    Attributes:
        pooled: the axes of Q over which its errors are pooled.
        q_rounds: exchanges about Q per iteration.
        first_noise: the least noise, over y's power, that a stage starts at with fewer known rows than elements.
    """

    damping: float
    pooled: tuple[int, ...]
    q_rounds: int
    first_noise: float


# Three rounds, since one costs little beside the factorisation that it reuses: 2.4 dB with one.
ENTRYWISE = Rules(DAMPING, pooled=(1, 2), q_rounds=3, first_noise=0)
# With `Lines`, damp more, or elements that look alike in y oscillate together: 12 dB on Hb with 3 paths. Pool errors
# by row, since some rows are far stronger than others. Each round factorises anew, but with one, 16 paths can diverge.
# Start at 25 dB, or Q and Hb lock in each other's errors: 5 dB on X and 8 dB on Hb at 40 dB.
COUPLED = Rules(0.5, pooled=(2,), q_rounds=2, first_noise=3e-3)
