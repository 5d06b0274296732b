"""Principal components: how many to keep, their scores, and curves with bands."""
