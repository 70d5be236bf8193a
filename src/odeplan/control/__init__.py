"""Learning and planning together: model files, the `Controller`, and the forecast check."""
