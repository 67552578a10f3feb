"""Every tuned constant of BVAMP, with what it costs to do without it.

Each was taken out in turn, or set to its nearest neighbour's value, on the cases of docs/accuracy.md with 4 trials of
seed 1000. Time is counted in iterations. The case is the default one unless it is named.
"""

from dataclasses import dataclass

# Damping: the weight of a denoiser's new reply.
DAMPING = 0.85  # Undamped, the unknowns swing against each other: 49% more time.
SEARCH_DAMPING = 0.5  # Symbols must not harden before Hb has a shape: 75% more time for QPSK at Kp = 70.
SETTLE_DAMPING = 0.55  # At the search's damping, this stage stops short: 11 dB for QPSK at Kp = 60.
MAX_SWING = 0.5  # The share of a step that the next may take back before the pace drops: 1 dB at a small size and 5 dB.
OVER_RELAXATION = 0.25  # Q has just absorbed part of X's error, so the plain step of a Gaussian X is short: 0.45 dB.
COOLING = 0.98  # The factor on `Rules.first_noise` in each iteration: 4 dB on Hb off the grid at 40 dB with 0.96.

# Stopping.
START_TOLERANCE = 0.9  # The known rows only have to give a start: 11% more time at the last stage's tolerance.
SEARCH_TOLERANCE = 0.05  # 7% more time at Kp = 80 with the next stage's.
SETTLE_TOLERANCE = 0.02  # The other rows would freeze what is left: 10 dB for QPSK at Kp = 60 with the search's.
DETECTED = 0.02  # The variance of X below which the search has found the symbols: 63% more time for QPSK at Kp = 70.
LONG_SEARCH = 3  # Times `max_iterations`, with fewer pilots than users: 25 dB at Tp = 20.
USUAL_STEPS = 10  # In a frame that has taken longer, a small step leaves far to go: 1.4 dB at Kp = 80.
USUAL_NOISE = 0.01  # So it does where the noise's share of y is larger: 0.2 dB at an SNR of 0 dB.
MAX_SLOWNESS = 15  # The most that these two tighten the tolerance: four times the time at Kp = 70.
Q_CHANGE_WEIGHT = 0.33  # Q's step, over its own error, must be small too: 10 dB on Hr in a real system.

# Work per iteration.
FIRST_Q_ROUNDS = 5  # Q starts from nothing: 13% more time with three.
START_H_B_ROUNDS = 2  # On the known rows alone: 20% more time with one.
REFRESH = 7  # Iterations that one N × N eigenbasis serves. Never refreshed, Kp = 80 diverges.

# The trials of the paper's size from which a stage repays its compiling on a CPU.
COMPILE_FROM = 1500
COMPILE_START_FROM = 4000  # The known rows take only a few iterations.

# Weights and trust.
GUESS_PENALTY = 14  # Rows that are mostly a guess confirm Hb's errors: three times the time off the grid.
CAUTION_STEPS = 30  # Iterations after which that penalty has halved: 20 dB on Hb at Kp = 70.
MAX_OPEN_WEIGHT = 8  # Times the known rows' weight, or the open rows' small biases add up: 17 dB at K = 1600.
MIN_TRUST = 0.3  # A linear step with less would hardly move: 52% more time at Kp = 80 with 0.1.
MIN_CURVATURE = 0.55  # Of the data slots, in Hb's step, which overshoots below a half: 13% more time at `MIN_TRUST`.
MIN_KEPT = 0.4  # Of the open rows' curvature, once Q is fitted: 6% more time off the grid at `MIN_TRUST`.
MIN_SHRINK = 0.1  # Of the pull that Hb's errors put on Q: 10% more time in a real system.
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


# A round costs little beside the factorisation that it reuses: 2.4 dB with one.
ENTRYWISE = Rules(DAMPING, pooled=(1, 2), q_rounds=3, first_noise=0)
# With `Lines`, elements that look alike in y swing together: 12 dB on Hb with 3 paths. Some rows are far stronger
# than others, as is what Hb's errors add to them. Each round factorises anew, but with one, 16 paths can diverge.
# Above 25 dB, Q and Hb would freeze on each other's errors: 5 dB on X and 8 dB on Hb at 40 dB.
COUPLED = Rules(0.5, pooled=(2,), q_rounds=2, first_noise=3e-3)
