"""What a posterior holds for the planner, and which of its draws are nearly independent."""
