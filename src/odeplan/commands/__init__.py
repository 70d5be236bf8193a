"""The command line: one module a command, the work behind them, and the files that they write."""
