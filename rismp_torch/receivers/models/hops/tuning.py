"""Every tuned constant of the model of the hops, with its reason. They were tuned on seeds from 1000 up."""

START_ROUNDS = 2  # Of learning the powers for the linear estimate, which gives the start.
POWER_ROUNDS = 40  # Of the power iteration, which gives the start behind a surface that is not diagonal.
FIRST_LEVEL = 0.03  # The first working noise level, over the reflected power. Lower, more fits end in a local optimum.
SLOWEST_FALL, FASTEST_FALL = 0.75, 0.3  # The bounds on that level's factor in one iteration; it follows the residual.
LOWEST_LEVEL = 1e-11  # Its floor, over the signal's power. Below it, eliminating Hr exhausts double precision.
FIRST_DEVIATION = 0.1  # The variance around a hop's mean that is given without a covariance, over the hop's power.
MODE_PRIOR = 0.75  # Degrees of freedom for each antenna that draw the power of each of Hr's modes to their mean.
LOW_RANK = 4.0  # Hr counts as of low rank if its strong modes hold this many times the largest mode of noise.
LEAST_POWER = 0.5  # The floor on Hb's power, over the linear estimate's. Without, a weak hop's error is understated.
SITE_DAMPING = 0.7  # Of the extrinsic messages of a prior that is not Gaussian.
SITE_PATIENCE = 12  # Iterations after which those updates fade. Later they only oscillate, in very weak elements.
TOLERANCE = 2e-3  # Of the squared step, over the predicted error.

# Random probes, as so many values for each user, and at most so many probes.
PROBED, MOST_PROBES = 256, 8  # In each iteration. A user's degrees of freedom are then good to 3% of the elements.
FINAL_PROBED, MOST_FINAL_PROBES = 2048, 24  # At the end. An error that lies in one direction is then good to 1 dB.
FEW_USERS = 16  # Beyond so many, the probes become fewer in proportion.
FINAL_EFFORT = 4  # The factor on the steps of conjugate gradients at the end, as they find the largest errors last.
