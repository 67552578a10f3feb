"""What a user is warned of: the limits of a design, and signs that the arrays are misread."""
