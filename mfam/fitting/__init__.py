"""The functions that users call to fit a study. Each prepares, estimates, checks and labels."""
