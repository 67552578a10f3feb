"""Every tuned constant of the model of the hops, with its reason. They were tuned on seeds from 1000 up."""

START_ROUNDS = 2  # Of learning the powers for the linear estimate, which gives the start.
POWER_ROUNDS = 40  # Of the power iteration, which gives the start behind a surface that is not diagonal.
FIRST_LEVEL = 0.03  # The working noise level at the start, over the reflected power. Lower, more fits end astray.
SLOWEST_FALL, FASTEST_FALL = 0.75, 0.3  # Its factor in one iteration, between which it follows the residual.
LOWEST_LEVEL = 1e-11  # Over the signal's power. Below it, double precision cannot take Hr out of the curvature.
FIRST_DEVIATION = 0.1  # Of a hop's power, in its deviation from a mean that comes without a covariance.
MODE_PRIOR = 0.75  # Degrees of freedom for each antenna that draw the power of each of Hr's modes to their mean.
LOW_RANK = 4.0  # Times the strongest mode of noise, that the other modes must hold before the faint ones count apart.
LEAST_POWER = 0.5  # Of the linear estimate's. Without a floor, a weak hop is traded for noise and then seems sure.
SITE_DAMPING = 0.7  # Of the replies of a prior that is not Gaussian.
SITE_PATIENCE = 12  # Iterations after which those fade. Later they only swing, in elements that are hardly lit.
TOLERANCE = 2e-3  # Of the squared step, over the predicted error.

# Random probes, as so many values for each user, and at most so many probes.
PROBED, MOST_PROBES = 256, 8  # In each iteration. A user's degrees of freedom are then good to 3% of the elements.
FINAL_PROBED, MOST_FINAL_PROBES = 2048, 24  # At the end. An error that lies in one direction is then good to 1 dB.
FEW_USERS = 16  # Beyond so many, the probes become fewer in proportion.
FINAL_EFFORT = 4  # On the steps of conjugate gradients at the end, which find the largest errors last.
