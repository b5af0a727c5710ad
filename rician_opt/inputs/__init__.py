"""What a user's variables, keys and flags mean: from those to a channel."""
