"""The three commands. Nothing else imports Hydra."""
