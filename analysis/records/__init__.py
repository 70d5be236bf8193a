"""The built-in models on real measurements. See docs/reference/models/."""
