"""What one host decides: whom it probes, what it believes, when it solves and publishes."""
