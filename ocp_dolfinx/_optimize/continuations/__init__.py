"""What changes from one stage of the schedule to the next."""
