"""What belongs to the measurement or the training, and not to the solver. Each takes any receiver."""
