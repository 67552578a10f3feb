"""Every tuned constant of `ScheduledEM` and its models, with its reason. They were tuned on seeds from 1000 up."""

# EP on the cascade.
DAMPING = 0.7  # Of the denoiser's message. Undamped, small surfaces swing.
TOLERANCE = 1e-3  # Of the squared change in one step, over the predicted error.
PATIENCE = 40  # Iterations after which that widens: a frame that wanders within its error has nothing left to gain.
FIRST_ROUNDS = 12  # Of learning the powers and the noise in turn, before the first estimate.
NOISE_STEP = 1.8  # The exponent of the noise's update there, which alone creeps. From 2 on it can swing.
POWER_STEPS = 2  # Of MacKay's update of the powers, in each iteration. They cost nothing beside the products.
USER_PRIOR = 0.5  # Degrees of freedom that keep a learned power near its standard error, where the evidence says 0.
NOISE_PRIOR = 1.0  # The same for the noise. Taken for 0, it would be amplified in the directions measured least.

# Variational EM on the hops.
PILOT_TOLERANCE, DATA_TOLERANCE = 3e-4, 1e-4  # Of the channel's squared relative change, over the noise's share of y.
WARM_UP = 3  # Iterations before the priors are learned: a first guess would silence whatever it has missed.
LEAST_POWER = 0.7  # Of the hops, or a weak signal is traded for noise until its errors, too, seem to be zero.
LEAST_VARIANCE = 1e-5  # Of the mean; a mode or a user that is learned to be silent can still come back.

# Gauss–Newton steps around a known mean.
FIRST_DEVIATION = 0.3  # Of a hop's size, from a mean that comes without a covariance. It is then learned.
PROBES = 8  # Simulated frames whose errors give the variances. Their mean is then good to a few percent.
CG_STEPS = 12  # Each iteration goes on from the last one's solution.
MOST_ELEMENTS = 256  # For known rows. Beyond, its N × N matrix for each user costs too much, and EM on the hops runs.
