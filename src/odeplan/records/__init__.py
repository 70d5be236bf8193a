"""From a user's files to a `Record`: measurements and known inputs over time."""
