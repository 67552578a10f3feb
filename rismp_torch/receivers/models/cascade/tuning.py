"""Every tuned constant of EP on the cascade, with its reason. They were tuned on seeds from 1000 up."""

DAMPING = 0.7  # Of the denoiser's message. Undamped, the iteration oscillates on small surfaces.
TOLERANCE = 1e-3  # Of the squared change in one step, over the predicted error.
FIRST_ROUNDS = 12  # Of learning the powers and the noise in turn, before the first estimate.
NOISE_STEP = 1.8  # The exponent on the noise's update in those rounds. At 1 it is slow; from 2 on it can oscillate.
POWER_STEPS = 2  # Of MacKay's update of the powers, in each iteration. They cost nothing beside the products.
