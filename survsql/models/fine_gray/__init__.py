"""Fine and Gray's proportional subdistribution hazards."""
