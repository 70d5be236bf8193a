"""The search for the cheapest safe controls. Nothing that a certificate claims rests on it."""
