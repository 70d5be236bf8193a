"""Studies of plans that react to readings."""
