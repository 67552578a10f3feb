"""Every tuned constant of BAMP and BUTAMP, with its reason. They were tuned on seed 1000."""

# Stopping: the squared relative change, over damping² and the noise's share of y.
START_TOLERANCE = 2e-2  # The known rows only have to give a start.
ROUGH_START_TOLERANCE = 0.1  # With an inner solve, which fits Q to y at once, a rougher start will do.
TOLERANCE = 9e-3  # On all rows. The errors have then stopped falling.
UTAMP_REMAINDER = 0.72  # UTAMP's steps are longer, so a given one leaves only this share as far to go...
SLOW_NOISE = 0.11  # ...or up to 1 as the noise's share of y nears this: 0.3 dB on Hb at an SNR of 10 dB.
USUAL_FAINTEST, MAX_SLOWNESS = 0.22, 8.0  # An element's least share in the known rows: 0.7 dB on geometric channels.
DENSE_TOLERANCE = 0.03  # The factor for dense hops, which are ill-conditioned: a small step leaves a long way to go.

# Adaptive damping.
SLACK = 0.02  # The rise of the residual that is put down to AMP's usual ripple, and not undone.
MAX_PACE = 1.5  # The most by which the damping grows. Beyond it, undone steps cost more than long ones gain.
INNER_SOLVE_PACE = 2.0  # The same on all rows with an inner solve, from the start. More than that is unstable.
WATCHED_SLOTS = 48  # At least so many, evenly spread, give the residual. A row's is then good to 15%.

# The inner solve.
FIRST_INNER_STEPS = 12  # Q starts from nothing, and the layers then take it as given.
Q_ERROR_AS_NOISE = 0.15  # The share of Q's error that the layers count as noise: the fit has absorbed most of it.
U_ERROR_AS_NOISE = 0.4  # The same for U's error in the inner solve.
X_RIDGE = 1e-4  # Keeps X Xᴴ definite when there are fewer slots than users.

# A high SNR, at which AMP would freeze a wrong support. Tuned at a small size from 30 to 60 dB.
FIRST_NOISE = 3e-3  # The least working noise level at the start, over the signal's power: 25 dB.
FIRST_PLAIN_NOISE = 8e-4  # 31 dB. Without an inner solve AMP bears more, and cooling would slow it.
HOLD = 15  # Iterations at that level once all rows are in, in which Q's support settles.
COOLING = 0.95  # The factor on the level in each later iteration.
OUTLIER = 2.0  # Times the median residual, above which a row of Q counts as unresolved.
OUTLIER_SHARE = 0.3  # Of such a row's excess, taken as its noise. With all of it, the row would never resolve.
REFIT_RIDGE = 1e-3  # Of the mean eigenvalue, when such rows are refitted: weaker directions only amplify Hb's error.

# A prior that couples entries. Tuned with `Lines` on the geometric channel, from 3 to 30 paths.
COUPLED_PACE = 1.25  # At `INNER_SOLVE_PACE`, steps are undone and 30 paths lose 3 dB on Hb.
COUPLED_Q_ERROR = 0.6  # At `Q_ERROR_AS_NOISE`, faint elements' rows of Hb flicker: 3 dB at a quarter of the size.
COUPLED_SLACK = 0.3  # At `SLACK`, the damping sinks to its floor and the frame stalls.
COUPLED_START_TOLERANCE = 0.5  # Hb's error stays far above the noise on the known rows, so finer steps are only ripple.
COUPLED_TOLERANCE = 7e-4  # The warm start lags, so a small step leaves far to go: 0.7 dB on the grid at `TOLERANCE`.

# Few-bit converters.
LEAST_THERMAL = 0.05  # Of the distortion, as noise before the converter. With none, the cells' edges lock errors in.

# Measuring Q's error against exact linear steps, at the end.
CHECK_ROWS = 48  # Enough for the mean error, at a fraction of the cost of all rows.
CHECK_ROUNDS = 24  # Of the exchange, which starts from nothing. With 18, it is 7 dB short at an SNR of 60 dB.
CHECK_DAMPING = 0.85  # As in BVAMP.
COUPLED_CHECK_DAMPING = 0.5  # Likewise.

# BiG-AMP on a training phase.
TRAINING_TOLERANCE = 1e-2  # The rows' own variances go with them, so they need not be exact.
TRAINING_DAMPING = 0.4  # The receivers' default.
TRAINING_START_SHARE = 0.3  # Of each hop's power, that the matched-filter guess is taken to explain.
