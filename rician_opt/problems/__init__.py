"""What is to be solved: a channel with its noise, and the covariances that are allowed."""
