"""One file for each equation of motion, and what they share."""
