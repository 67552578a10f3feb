"""Every tuned constant of BAMP and BUTAMP, with its reason. They were tuned on seed 1000."""

from dataclasses import dataclass

# Stopping: the squared relative change, over damping² and the noise's share of y.
START_TOLERANCE = 2e-2  # The known rows only have to give a start.
ROUGH_START_TOLERANCE = 0.1  # With an inner solve, which fits Q to y at once, a rougher start will do.
TOLERANCE = 9e-3  # On all rows. The errors have then stopped falling.
DETECTED_TOLERANCE = 0.5  # The factor for a constellation, whose X settles well before Q: 0.5 dB on BAMP's Hr.
USUAL_NOISE = 0.01  # Above this noise share of y, UTAMP is slow and the tolerance tightens: 0.2 dB on Hr at 10 dB.
UTAMP_NOISE_SLOWNESS = 2.5  # The most by which that tightens the tolerance.
# The same if the faintest element has under 0.22 of the mean power in the known rows: 0.7 dB on geometric channels.
USUAL_FAINTEST, MAX_SLOWNESS = 0.22, 8.0
DENSE_TOLERANCE = 0.03  # The factor for dense hops, which are ill-conditioned and so converge slowly.

# Adaptive damping.
SLACK = 0.02  # The rise of the residual that is put down to AMP's usual ripple, and not undone.
MAX_PACE = 1.5  # The most by which the damping grows. Beyond it, undone steps cost more than long ones gain.
INNER_SOLVE_PACE = 2.0  # The same on all rows with an inner solve, from the start. More than that is unstable.
WATCHED_SLOTS = 48  # The residual is measured on at least so many evenly spread slots. A row's is then good to 15%.

# The inner solve.
FIRST_INNER_STEPS = 12  # Q starts from nothing, and the layers then take it as given.
FIRST_INNER_STEPS_AFTER_LINEAR_START = 9  # With more, BAMP settles on a worse Q: 0.1 dB on Hr with 12.
BASIS_LIFETIME = 20  # Iterations that UTAMP's singular vectors serve after the linear start: a tenth of its time.
Q_ERROR_AS_NOISE = 0.15  # The share of Q's error that the layers count as noise: the fit has absorbed most of it.
U_ERROR_AS_NOISE = 0.4  # The same for U's error in the inner solve.
# The inner solve's least noise, over the residual. After a poor start, U's variance is too small and UTAMP oscillates.
RESIDUAL_AS_NOISE = 0.6  # It gains 8 dB with 100 rows.
X_RIDGE = 1e-4  # Keeps X Xᴴ definite when there are fewer slots than users.

# A high SNR, at which AMP would freeze a wrong support. Tuned at a small size from 30 to 60 dB.
FIRST_NOISE = 3e-3  # The least working noise level at the start, over the signal's power: 25 dB.
FIRST_PLAIN_NOISE = 8e-4  # 31 dB. Without an inner solve AMP bears more, and cooling would slow it.
HOLD = 15  # Iterations at that level once all rows are in, in which Q's support settles.
COOLING = 0.95  # The factor on the level in each later iteration.
OUTLIER = 2.0  # Times the median residual, above which a row of Q counts as unresolved.
OUTLIER_SHARE = 0.3  # Of such a row's excess, taken as its noise. With all of it, the row would never resolve.
REFIT_RIDGE = 1e-3  # Of the mean eigenvalue, when such rows are refitted: weaker directions only amplify Hb's error.

# Few-bit converters.
LEAST_THERMAL = 0.05  # The least noise before the converter, over its distortion. At 0, hard cell edges lock errors in.
LEAST_PRECISION = 1e-4  # The floor on a sample's precision, over the usual. A saturated sample has nearly none.

# Measuring Q's error against exact linear steps, at the end.
CHECK_ROUNDS = 24  # Of the exchange, which starts from nothing. With 18, it is 7 dB short at an SNR of 60 dB.

# Frames that BVAMP has to witness: Hr's mean error is above 0.08 + 3 × the noise's share of y, which a solved frame
# stays under, or Hb has twice the power that y allows.
DOUBTFUL, DOUBTFUL_BY_NOISE, TOO_STRONG = 0.08, 3.0, 2.0
WITNESS_FROM = 100  # A lower cap on the iterations asks for a cheap run, whose rows are unresolved for that reason.

# The number of trials, at the paper's size on a CPU, from which compiling a stage pays.
COMPILE_FROM = 180
COMPILE_SHORT_STAGE_FROM = 3000  # After the linear start, the known rows take only a few iterations.

# BiG-AMP on a training phase.
TRAINING_TOLERANCE = 1e-2  # The rows' own variances go with them, so they need not be exact.
TRAINING_DAMPING = 0.4  # The receivers' default.
TRAINING_START_SHARE = 0.3  # Of each hop's power, that the matched-filter guess is taken to explain.


@dataclass(frozen=True)
class Rules:
    """What depends on the kind of the hops' priors. The defaults are for those that take each entry alone."""

    tolerances: tuple[float, float] = START_TOLERANCE, TOLERANCE
    slack: float = SLACK
    max_pace: float = MAX_PACE
    max_slowness: float = MAX_SLOWNESS
    q_error_as_noise: float = Q_ERROR_AS_NOISE
    hurries: bool = True  # With an inner solve: a rough start, and `INNER_SOLVE_PACE`.
    rough: bool = True  # Allow bfloat16 products. Under a tighter tolerance, their errors would look like progress.
    doubts_u: bool = False  # Count all of U's variance, as Hb and X predict it, as noise in the inner solve.
    watches_typical_row: bool = False  # Use the geometric mean of the rows' residuals at any SNR, not only cooling.
    check_rows: int | None = 48  # Enough for Q's mean error, at a fraction of the cost of all rows.
    check_rounds: int = 12  # Up to 25 dB. All `CHECK_ROUNDS` would move a solved frame's prediction by under 0.4 dB.
    check_damping: float = 0.85  # As in BVAMP.


SPARSE = Rules()
DENSE = Rules((START_TOLERANCE * DENSE_TOLERANCE, TOLERANCE * DENSE_TOLERANCE), hurries=False, rough=False)
# Tuned with `Lines` on the geometric channel, from 3 to 30 paths.
COUPLED = Rules(
    # Hb's error stays far above the noise on the known rows, so finer steps there are only ripple. On all rows the warm
    # start lags and convergence is slow, so the tolerance is tight: 0.7 dB on the grid.
    tolerances=(0.5, 7e-4),
    slack=0.3,  # The residual ripples more. With less, the damping sinks to its floor and the frame stalls.
    max_pace=1.25,  # With more, steps are undone and 30 paths lose 3 dB on Hb.
    max_slowness=1,
    q_error_as_noise=0.6,  # With less, faint elements' rows of Hb flicker: 3 dB at a quarter of the size.
    hurries=False,
    rough=False,
    doubts_u=True,  # Hb's error stays large, and rows that are fitted to it would confirm it.
    watches_typical_row=True,
    check_rows=None,  # A vector's prior needs all of its entries.
    check_rounds=CHECK_ROUNDS,
    check_damping=0.5,
)
