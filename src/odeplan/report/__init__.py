"""What a run or a closed loop found, as a summary, as figures and as a page."""
