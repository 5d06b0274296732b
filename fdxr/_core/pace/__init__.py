"""Principal components: how many to keep, and their scores."""
