"""Files from which a run can carry on."""
