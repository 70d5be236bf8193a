"""The speed benchmark: odeplan and its peers on the same problems, in one run. See docs/results/speed.md."""
