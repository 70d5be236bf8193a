"""The exports of glucose sensors, insulin pumps and diaries, one module a format."""
